package portal_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestPagesOfAnOverloadedEndpointWithCredentials(t *testing.T) {
	t.Parallel()
	admin := stacktest.Start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"}).Admin
	must(t, admin.Call(t.Context(), "PUT", "/profiles/touchy", `{"disable_after":2}`, nil))
	must(t, admin.Call(t.Context(), "PUT", "/tenants/acme", `{"profile":"touchy"}`, nil))
	api, r := admin.For("acme"), newReceiver(t)
	e := addEndpoint(t, api, apiclient.NewEndpoint{URL: strings.Replace(r.URL, "//", "//ann:hunter2@", 1) + "/?token=hunter2"})
	r.answer(429, "")
	for i := range 2 {
		publish(t, api, fmt.Sprint("evt", i), "order.paid", "1")
	}
	delivery := awaitDelivery(t, api, e.ID, "evt0", "pending")
	testenv.Eventually(t, "the suspension", func() bool { return endpoints(t, api)[0].SuspendedAt != nil })

	u, operator := enter(t, api), signIn(t, admin)
	u.get(200, "/portal").says("It will be disabled in 24 h if nothing changes")
	u.get(200, "/portal/endpoints/"+e.ID).says("Slowed down to", "a second, rising")
	for _, path := range []string{"/portal", "/portal/endpoints/" + e.ID, "/portal/deliveries", "/portal/deliveries/" + delivery} {
		u.get(200, path).says("//***@", "?token=***").lacks("hunter2")
	}
	for _, path := range []string{"/operator", "/operator/search?id=evt0"} {
		operator.get(200, path).says("?token=***").lacks("hunter2")
	}
	u.get(200, "/portal/endpoints/"+e.ID+"/edit").find(`value="(http://ann:hunter2@[^"]+token=hunter2)"`)
}
