package portal_test

import (
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/hookflume/hookflume/internal/cli/listen"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// markup would run a script if a page took it for HTML. It is also a valid tenant, event type and event ID.
const markup = `</pre></title>"'><img/src=x/onerror=window.ran=1><script>window.ran=1</script>`

func TestInChromium(t *testing.T) {
	t.Parallel()
	browser := startBrowser(t)
	admin := stacktest.Start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"}).Admin
	must(t, admin.Call(t.Context(), "PUT", "/event-types/order.paid", `{"description":"An order was paid."}`, nil))
	must(t, admin.Call(t.Context(), "PUT", "/event-types/order.shipped", `{"description":"<script>window.ran=1</script>"}`, nil))
	for name, test := range map[string]func(tab, apiclient.Client){
		"add":      addAfterAFailedPing,
		"resend":   resendAFailedDelivery,
		"recover":  recoverADisabledEndpoint,
		"keyboard": manageByKeyboard,
		"markup":   showMarkupAsText,
	} {
		t.Run(name, func(t *testing.T) {
			api := admin.For(name)
			test(openTab(browser, t, link(t, api)), api)
		})
	}
}

func addAfterAFailedPing(b tab, api apiclient.Client) {
	t, r := b.t, newReceiver(b.t)
	if at := eval[string](b, "location.href"); at != api.URL+"/portal" {
		t.Errorf("the address bar shows %s", at)
	}
	b.shows("main", "No endpoints yet")
	b.follow("Add endpoint")
	r.answer(500, "")
	b.do(chromedp.SendKeys("#url", r.URL), chromedp.SendKeys("#description", "Orders"), chromedp.Click(`input[value="order.paid"]`))
	b.follow("Add endpoint")
	b.shows("#url + #error", "webhook.ping", "500 Internal Server Error")
	kept := eval[[]string](b, `["url", "description", "events"].flatMap((name) => new FormData(document.forms.endpoint).getAll(name))`)
	if !slices.Equal(kept, []string{r.URL, "Orders", "order.paid"}) || len(endpoints(t, api)) != 0 {
		t.Fatalf("after the failed ping the form holds %q, and %d endpoints exist", kept, len(endpoints(t, api)))
	}

	r.answer(200, "")
	b.follow("Add endpoint")
	b.shows("#verify", "X-Hookflume-Signature: t=<timestamp>,v1=<signature>")
	secret, ping := b.text("#secret"), r.got("webhook.ping")[0]
	must(t, listen.Verify(ping.header, ping.body, secret, time.Now()))
	b.do(chromedp.Click(control("Copy")))
	testenv.Eventually(t, "the secret is copied, or else selected", func() bool {
		return b.text(".secret button") == "Copied" || eval[string](b, "getSelection().toString().trim()") == secret
	})

	b.do(chromedp.Reload())
	if strings.Contains(eval[string](b, "document.documentElement.outerHTML"), secret) {
		t.Error("the secret is shown a second time")
	}
	if all := endpoints(t, api); len(all) != 1 || !slices.Equal(all[0].Events, []string{"order.paid"}) {
		t.Errorf("the endpoints are %+v", all)
	}
}

func resendAFailedDelivery(b tab, api apiclient.Client) {
	t, r := b.t, newReceiver(b.t)
	e := addEndpoint(t, api, apiclient.NewEndpoint{URL: r.URL, Events: []string{"*"}})
	r.answer(503, "the database is down")
	publish(t, api, "evt_1", "order.paid", `{"total":1.10,"n":9007199254740993}`)
	awaitDelivery(t, api, e.ID, "evt_1", "pending")
	testenv.Eventually(t, "the endpoint is failing", func() bool { return endpoints(t, api)[0].ConsecutiveFailures == 1 })
	b.do(chromedp.Reload())
	b.shows(".endpoint", "Failing", "1 failure in a row", "0 succeeded, 1 failed")

	b.follow(r.URL)
	b.follow("order.paid")
	b.comesToShow("#state", "Next retry in")
	b.shows("#attempts", "503 Service Unavailable", "the database is down", "Attempt 1")
	b.shows("#payload", `"total": 1.10`, `"n": 9007199254740993`)

	r.answer(200, "thank you")
	b.follow("Resend")
	b.comesToShow("#state", "Delivered")
	b.comesToShow("#attempts", "thank you")
	b.shows("#attempts", "200 OK", "after a resend", "503 Service Unavailable")

	b.follow("evt_1")
	b.follow("Events")
	b.do(chromedp.SendKeys(`input[name="id"]`, " evt_1 "))
	b.follow("Look up")
	b.shows("#deliveries", r.URL, "Delivered", "200 OK", "after a resend", "503 Service Unavailable", "the database is down")
	b.shows("#payload", `"total": 1.10`)
	if n := len(r.got("evt_1")); n != 1 {
		t.Errorf("the receiver accepted the event %d times", n)
	}
}

func recoverADisabledEndpoint(b tab, api apiclient.Client) {
	t, r := b.t, newReceiver(b.t)
	must(t, api.Call(t.Context(), "PUT", "/profiles/brittle", `{"disable_after":1,"disable_grace":"0s"}`, nil))
	must(t, api.Call(t.Context(), "PUT", "/tenants/"+api.Tenant, `{"profile":"brittle"}`, nil))
	e := addEndpoint(t, api, apiclient.NewEndpoint{URL: r.URL, Events: []string{"*"}})
	publish(t, api, "evt_before", "order.paid", "1")
	awaitDelivery(t, api, e.ID, "evt_before", "delivered")
	r.answer(500, "")
	publish(t, api, "evt_failed", "order.paid", "2")
	awaitDelivery(t, api, e.ID, "evt_failed", "exhausted")
	testenv.Eventually(t, "the rule disables it", func() bool { return !endpoints(t, api)[0].IsActive })
	publish(t, api, "evt_missed", "order.paid", "3")

	b.do(chromedp.Reload())
	b.shows(".endpoint", "Disabled", "1 failed attempts in a row")
	b.follow(r.URL)
	r.answer(200, "")
	b.follow("Enable and recover")
	b.shows("#flash", "2 deliveries were queued")
	b.shows("#state", "Healthy")
	for _, id := range []string{"evt_failed", "evt_missed", "evt_before"} {
		if awaitDelivery(t, api, e.ID, id, "delivered"); len(r.got(id)) != 1 {
			t.Errorf("the receiver accepted %s %d times", id, len(r.got(id)))
		}
	}
}

func manageByKeyboard(b tab, api apiclient.Client) {
	t, r, enter := b.t, newReceiver(b.t), chromedp.KeyEvent(kb.Enter)
	b.tabTo("Add endpoint")
	b.load(enter)
	b.tabTo("url")
	b.do(chromedp.KeyEvent(r.URL))
	b.tabTo("patterns")
	b.do(chromedp.KeyEvent("order.*"))
	b.load(enter)
	b.tabTo("Send a test")
	b.load(enter)
	b.shows("#flash", "200 OK")

	b.tabTo("Delete…")
	b.do(enter)
	b.shows(":popover-open :focus", "Cancel")
	b.do(chromedp.KeyEvent(kb.Escape))
	b.shows(":focus", "Delete…")
	b.do(enter)
	b.tabTo("Delete")
	b.load(enter)
	b.shows("main", "The endpoint was deleted", "No endpoints yet")
	if len(endpoints(t, api)) != 0 {
		t.Error("the endpoint is still there")
	}
}

// showMarkupAsText also sees that these long words make no page wider than a phone.
func showMarkupAsText(b tab, admin apiclient.Client) {
	t, r, api := b.t, newReceiver(b.t), admin.For(markup)
	e := addEndpoint(t, api, apiclient.NewEndpoint{URL: r.URL + "?" + strings.Repeat("long", 40), Description: markup, Events: []string{"<b>*", "</pre>*"}})
	r.answer(400, markup)
	publish(t, api, markup, markup, `{"note":"</pre><script>window.ran=1</script>"}`)
	delivery := awaitDelivery(t, api, e.ID, markup, "exhausted")
	check := func(selector string, texts ...string) {
		t.Helper()
		b.shows(selector, texts...)
		if eval[bool](b, `"ran" in window || !!document.querySelector("main img, body script")`) {
			t.Errorf("%s took text for markup", eval[string](b, "location.href"))
		}
		if eval[bool](b, `document.documentElement.scrollWidth > document.documentElement.clientWidth`) {
			t.Errorf("%s is wider than a phone", eval[string](b, "location.href"))
		}
	}
	visit := func(path, selector string, texts ...string) {
		t.Helper()
		b.do(chromedp.Navigate(api.URL + path))
		check(selector, texts...)
	}
	b.do(chromedp.EmulateViewport(360, 700), chromedp.Navigate(link(t, api)))
	check(".endpoint", markup, "<b>*")
	visit("/portal/endpoints/"+e.ID, "#recent", markup)
	b.follow("Send a test")
	check("#flash", "400 Bad Request", markup)
	visit("/portal/endpoints/"+e.ID+"/edit", ".catalogue", "<script>window.ran=1</script>")
	if typed := eval[string](b, `document.forms.endpoint.description.value`); typed != markup {
		t.Errorf("the description to edit is %q", typed)
	}
	visit("/portal/deliveries", ".rows", markup)
	visit("/portal/deliveries/"+delivery, "h1", markup)
	check("#attempts", markup)
	check("#payload", "</pre><script>window.ran=1</script>")
	visit("/portal/events", ".rows", markup)
	b.load(chromedp.Click(".rows a"))
	check("#deliveries", markup, "400 Bad Request")

	visit("/operator", "h1", "Sign in")
	b.do(chromedp.SendKeys("#key", api.Key))
	b.follow("Sign in")
	check(".rows", markup)
	testenv.Eventually(t, "the pipeline shows a rate", func() bool { return strings.ContainsAny(b.text(".ingest .figure"), "0123456789") })
	b.do(chromedp.SendKeys(`input[name="id"]`, delivery))
	b.follow("Search")
	check(".rows", markup)
	visit("/operator/search?id="+url.QueryEscape(markup), ".rows", markup)
	b.load(chromedp.Click(`a[href*="event="]`))
	check("#deliveries", markup)
	visit("/operator/tenants", ".rows", markup)
}
