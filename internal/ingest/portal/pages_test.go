package portal_test

import (
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/cli/listen"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/ingest/portal"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

const secretOnPage = `id="secret">([^<]+)<`

func signIn(t *testing.T, admin apiclient.Client) *user {
	t.Helper()
	operator := newUser(t, admin.URL)
	operator.post(200, "/operator/sign-in", "key", admin.Key).says("Overview")
	return operator
}

func TestPages(t *testing.T) {
	t.Parallel()
	in := stacktest.Start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"})
	admin := in.Admin

	t.Run("the operator's are empty at first", func(t *testing.T) {
		operator := signIn(t, admin)
		operator.get(200, "/operator").says("No attempts in this period", "No attempt has failed")
		operator.get(200, "/operator/tenants").says("No tenants yet")
		operator.get(200, "/operator/dead-letters").says("No dead letters")
		operator.get(200, "/operator/search?id=evt_1").says("Nothing has this ID")
		operator.get(400, "/operator/search?id=%ff").says("not valid UTF-8")
		operator.get(400, "/operator/open?tenant=two+words")
	})

	t.Run("only the admin key or the link of dev signs in", func(t *testing.T) {
		keys, err := keyring.New(in.Variables["HOOKFLUME_MASTER_KEY"], nil)
		must(t, err)
		u, soon := newUser(t, admin.URL), time.Now().Add(time.Hour)
		for _, key := range []string{"", "wrong", withKey(t, admin.For("acme"), "webhooks:manage").Key} {
			u.post(401, "/operator/sign-in", "key", key).says("not the admin key")
		}
		u.get(200, portal.OperatorLink(keys, "an earlier admin key", soon)).says("That link is not valid")
		u.get(200, portal.OperatorLink(keys, admin.Key, time.Now())).says("That link has expired")
		u.get(200, portal.OperatorLink(keys, admin.Key, soon)).says("Overview")
		u.get(200, "/operator/open?tenant=acme")
		u.get(200, "/operator/tenants")
		u.post(200, "/operator/sign-out").says("You have signed out")
		u.get(200, "/operator").says("Sign in as the operator")
		u.get(401, "/portal")
	})

	t.Run("the operator sees what waits and what fails", func(t *testing.T) {
		api, r := admin.For("initech"), newReceiver(t)
		e := addEndpoint(t, api, apiclient.NewEndpoint{URL: r.URL})
		r.answer(500, "")
		publish(t, api, "evt_lost", "order.paid", "1")
		delivery := awaitDelivery(t, api, e.ID, "evt_lost", "pending")
		brokers, err := daemon.Parse[kafka.Settings](in.Variables)
		must(t, err)
		producer, err := kafka.NewClient(brokers)
		must(t, err)
		defer producer.Close()
		must(t, producer.ProduceSync(t.Context(), &kgo.Record{Topic: brokers.Topics().Events(), Value: []byte(`{"tenant":"<i>","data":1}`)}).FirstErr())

		operator := signIn(t, admin)
		testenv.Eventually(t, "the pipeline shows both", func() bool {
			text := operator.get(200, "/operator/pipeline").text()
			return strings.Contains(text, "Dead letters 1") && strings.Contains(text, "tiers 1h 1") && strings.Count(text, "Running") == 4
		})
		for _, period := range []string{"", "1h", "24h", "7d", "nonsense"} {
			operator.get(200, "/operator?period="+period).says("0 succeeded 1 failed", r.URL+" initech")
		}
		operator.get(200, "/operator/dead-letters").says(`"type" is missing`, `{"tenant":"<i>","data":1}`).lacks("<i>")
		for _, id := range []string{"evt_lost", delivery} {
			way := operator.get(200, "/operator/search?id="+id).find(`class="whole" href="([^"]+)"`)
			operator.get(200, way).says("portal of initech as the operator", delivery, "500 Internal Server Error")
		}
	})

	t.Run("deliveries are filtered and paged", func(t *testing.T) {
		api, good, bad := admin.For("filters"), newReceiver(t), newReceiver(t)
		many := addEndpoint(t, api, apiclient.NewEndpoint{URL: good.URL, Events: []string{"order.*"}})
		one := addEndpoint(t, api, apiclient.NewEndpoint{URL: bad.URL, Events: []string{"invoice.*"}})
		bad.answer(400, "")
		for i := range 26 {
			publish(t, api, fmt.Sprintf("evt_%02d", i), "order.paid", "1")
		}
		publish(t, api, "evt_refused", "invoice.sent", "1")
		awaitDelivery(t, api, many.ID, "evt_25", "delivered")
		refused := awaitDelivery(t, api, one.ID, "evt_refused", "exhausted")

		u := enter(t, api)
		for _, query := range []string{"status=exhausted", "event_type=invoice.sent", "event_id=evt_refused", "endpoint=" + one.ID} {
			u.get(200, "/portal/deliveries?"+query).says("evt_refused").lacks("evt_25")
		}
		tomorrow := time.Now().UTC().AddDate(0, 0, 1).Format("2006-01-02T15:04")
		u.get(200, "/portal/deliveries?since="+tomorrow).says("No delivery matches")
		first := u.get(200, "/portal/deliveries?event_type=order.paid&until="+tomorrow).says("evt_25", "evt_01").lacks("evt_00")
		u.get(200, first.find(`rel="next" href="([^"]+)"`)).says("evt_00").lacks("evt_01", `rel="next"`)
		for query, cause := range map[string]string{"since=soon": "A time must", "status=odd": "must be one of", "cursor=x": "not valid", "event_id=%00": "NUL"} {
			u.get(400, "/portal/deliveries?"+query).says(cause)
		}

		u.post(200, "/portal/endpoints/"+one.ID+"/disable")
		u.post(200, "/portal/deliveries/"+refused+"/resend", "endpoint", one.ID).says("Enable it first", "Enable and recover")
		u.post(200, "/portal/endpoints/"+one.ID+"/delete")
		u.get(200, "/portal/deliveries/"+refused).says("an endpoint that was deleted").lacks("Resend")
		u.get(200, "/portal/deliveries").says("evt_refused Deleted")
	})

	t.Run("each profile says how to verify", func(t *testing.T) {
		must(t, admin.Call(t.Context(), "PUT", "/profiles/branded", `{"base":"split","brand":"Acme"}`, nil))
		must(t, admin.Call(t.Context(), "PUT", "/profiles/keyed", `{"base":"standard","signature":"ed25519"}`, nil))
		for name, says := range map[string][]string{
			"partner":  {"Your signing secret", "X-Hookflume-Signature: t=", "by X-Hookflume-Delivery ."},
			"branded":  {"X-Acme-Timestamp: <timestamp> X-Acme-Signature: <signature>"},
			"inline":   {"timestamp + data", "the id inside data"},
			"standard": {"whsec_", "webhook-signature", `id + "." + timestamp`},
			"keyed":    {"Ed25519", "public key: whpk_"},
		} {
			must(t, admin.Call(t.Context(), "PUT", "/tenants/"+name, `{"profile":"`+name+`"}`, nil))
			enter(t, admin.For(name)).post(200, "/portal/endpoints/new", "url", newReceiver(t).URL, "subscribe", "all").says(says...).lacks("whsk_")
		}
	})
}

// hangUp is the address of a server that closes every connection.
func hangUp(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conn.Close()
		}
	}()
	return listener.Addr().String()
}

func TestEndpointsAreManagedWithClickHouseDown(t *testing.T) {
	t.Parallel()
	const unavailable = "History is unavailable"
	in := stacktest.Install(t, nil)
	in.Variables["HOOKFLUME_CLICKHOUSE_URL"] = "clickhouse://" + hangUp(t) + "/hookflume"
	in.Run(t, "ingest")
	api, r := in.Admin.For("acme"), newReceiver(t)
	u := enter(t, api)

	added := u.post(200, "/portal/endpoints/new", "url", r.URL, "subscribe", "all").says("was added", unavailable)
	path, secret := added.url.Path, added.find(secretOnPage)
	u.get(200, "/portal").says(r.URL, "Healthy", unavailable)
	u.get(503, "/portal/deliveries").says(unavailable)
	signIn(t, in.Admin).get(200, "/operator").says(unavailable, "Fanout Stopped")

	for _, bad := range [][3]string{
		{"url", "ftp://127.0.0.1/", "http"},
		{"description", strings.Repeat("é", 501), "at most 500 characters"},
		{"patterns", "a*b", "only at the end"},
		{"patterns", "", "at least one"},
		{"filter", "data.total >", ""},
		{"headers", "no colon", "Line 1"},
		{"headers", "X-Hookflume-Signature: mine", "set by the profile"},
		{"rate_limit", "NaN", "The rate limit must be"},
		{"max_concurrency", "1.5", "whole number"},
	} {
		refused := u.post(400, path+"/edit", bad[0], bad[1], "url", r.URL, "patterns", "order.*")
		field, cause := refused.find(`name="(\w+)"[^>]*aria-invalid`), refused.find(`id="error"[^>]*>([^<]+)`)
		if field != bad[0] || !strings.Contains(strings.ToLower(cause), strings.ToLower(bad[2])) {
			t.Errorf("%s=%.20q is refused beside %s with %q", bad[0], bad[1], field, cause)
		}
	}
	u.post(400, path+"/edit", "description", strings.Repeat("x", 1<<20)).says("larger than 1 MiB")

	u.post(200, path+"/edit", "url", r.URL, "description", "Orders", "patterns", "order.*, invoice.sent", "filter", "data.total > 1",
		"headers", "X-A: b: c\r\n\r\nX-D:e", "rate_limit", "2.5", "max_concurrency", "3", "ordered", "on").says("were saved")
	if e := endpoints(t, api)[0]; e.Description != "Orders" || !slices.Equal(e.Events, []string{"order.*", "invoice.sent"}) || !e.Ordered ||
		e.Filter != "data.total > 1" || !maps.Equal(e.Headers, map[string]string{"X-A": "b: c", "X-D": "e"}) || e.RateLimit != 2.5 || e.MaxConcurrency != 3 {
		t.Errorf("the endpoint is %+v", e)
	}
	form := u.get(200, path+"/edit").says("X-A: b: c X-D: e")
	for name, want := range map[string]string{"patterns": "order.* invoice.sent", "filter": "data.total > 1", "rate_limit": "2.5", "max_concurrency": "3"} {
		if got := form.find(`name="` + name + `"[^>]* value="([^"]*)"`); got != want {
			t.Errorf("%s is offered as %q", name, got)
		}
	}

	rotated := u.post(200, path+"/rotate", "grace", "0s").find(secretOnPage)
	u.post(200, path+"/test").says("200 OK").lacks(rotated)
	test := r.got("webhook.test")[0]
	if listen.Verify(test.header, test.body, rotated, time.Now()) != nil || listen.Verify(test.header, test.body, secret, time.Now()) == nil {
		t.Error("the test is not signed by the new secret alone")
	}
	u.post(200, path+"/disable").says("Disabled")
	u.post(200, path+"/enable").says("Healthy")
	u.post(200, path+"/disable")
	u.post(200, path+"/recover").says("enabled, but some of what it missed has not been recovered", "Recover missed")
	u.post(200, path+"/delete").says("No endpoints yet")
}
