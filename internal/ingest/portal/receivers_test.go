package portal_test

import (
	"net/http"
	"testing"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
)

func TestALoginIsKeptButNeverShownAndATransformIsPreviewed(t *testing.T) {
	t.Parallel()
	api, r := stacktest.Start(t, nil).Admin.For("acme"), newReceiver(t)
	e := addEndpoint(t, api, apiclient.NewEndpoint{URL: r.URL})
	publish(t, api, "first", "order.paid", `{"total":1.10}`)
	awaitDelivery(t, api, e.ID, "first", "delivered")

	const secret = "the-receivers-token"
	u, edit := enter(t, api), "/portal/endpoints/"+e.ID+"/edit"
	u.get(http.StatusOK, edit)
	form := func(more ...string) []string {
		return append([]string{"url", r.URL, "subscribe", "all", "auth_type", "bearer"}, more...)
	}
	u.post(http.StatusOK, edit, form("auth_secret", secret, "transform", `{"sum": data.total}`, "preview", "1")...).says("order.paid", "sum", "1.10}").lacks(secret)
	u.post(http.StatusBadRequest, edit, form("auth_secret", secret, "transform", "data.absent", "preview", "1")...).says("absent").lacks(secret)
	u.post(http.StatusOK, edit, form("auth_secret", secret)...).says("saved", "bearer").lacks(secret)
	u.get(http.StatusOK, edit).lacks(secret)
	u.post(http.StatusOK, edit, form("batch_events", "5", "batch_wait", "10ms")...).says("Up to 5 events")

	publish(t, api, "second", "order.paid", `{}`)
	awaitDelivery(t, api, e.ID, "second", "delivered")
	if got := r.got("second")[0].header.Get("Authorization"); got != "Bearer "+secret {
		t.Errorf("after a change that left the secret empty, the receiver got %q", got)
	}
}
