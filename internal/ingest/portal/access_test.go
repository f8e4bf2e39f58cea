package portal_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// owned is an endpoint with a delivery, and every page and action that concerns them.
type owned struct {
	api            apiclient.Client
	receiver       *receiver
	endpoint       apiclient.Endpoint
	pages, actions []string
	// fields would satisfy any of the actions.
	fields []string
}

func own(t *testing.T, api apiclient.Client) owned {
	o := owned{api: api, receiver: newReceiver(t)}
	o.endpoint = addEndpoint(t, api, apiclient.NewEndpoint{URL: o.receiver.URL})
	publish(t, api, "evt_private", "order.paid", "1")
	endpoint := "/portal/endpoints/" + o.endpoint.ID
	delivery := "/portal/deliveries/" + awaitDelivery(t, api, o.endpoint.ID, "evt_private", "delivered")
	o.pages = []string{endpoint, delivery, "/portal/deliveries?endpoint=" + o.endpoint.ID}
	o.actions = []string{delivery + "/resend"}
	for _, action := range []string{"edit", "test", "rotate", "disable", "enable", "recover", "delete"} {
		o.actions = append(o.actions, endpoint+"/"+action)
	}
	o.fields = []string{"url", o.receiver.URL + "/other", "subscribe", "all", "grace", "0s", "endpoint", o.endpoint.ID}
	return o
}

func (o owned) isUntouched(t *testing.T) {
	t.Helper()
	if all := endpoints(t, o.api); len(all) != 1 || !all[0].IsActive || all[0].URL != o.receiver.URL || len(o.receiver.got("")) != 2 {
		t.Errorf("the endpoints are %+v, and the receiver got %d requests", all, len(o.receiver.got("")))
	}
}

func withKey(t *testing.T, api apiclient.Client, scope string) apiclient.Client {
	var made struct{ Key string }
	must(t, api.Call(t.Context(), "POST", "/keys", `{"tenant":"`+api.Tenant+`","scopes":["`+scope+`"]}`, &made))
	api.Key = made.Key
	return api
}

func TestAccess(t *testing.T) {
	t.Parallel()
	in := stacktest.Start(t, nil)
	admin := in.Admin
	acme := own(t, admin.For("acme"))
	// anotherCopy returns the admin client of one more ingest, which has these settings changed.
	anotherCopy := func(t *testing.T, changed daemon.Variables) apiclient.Client {
		other := stacktest.Installation{Variables: in.Variables.With(changed), Admin: admin}
		other.Run(t, "ingest")
		return other.Admin.For("acme")
	}

	t.Run("one tenant cannot reach another", func(t *testing.T) {
		stranger := enter(t, withKey(t, admin.For("globex"), "webhooks:manage"))
		for _, path := range append(acme.pages, acme.pages[0]+"/edit") {
			stranger.get(404, path).lacks(acme.receiver.URL, "evt_private")
		}
		for _, path := range acme.actions {
			stranger.post(404, path, acme.fields...)
		}
		mine := addEndpoint(t, admin.For("globex"), apiclient.NewEndpoint{URL: newReceiver(t).URL})
		stranger.post(404, acme.actions[0], "endpoint", mine.ID)
		stranger.get(200, "/portal?tenant=acme").lacks(acme.receiver.URL)
		stranger.get(200, "/portal/deliveries?tenant=acme").lacks("evt_private")
		stranger.get(200, "/portal/events?tenant=acme").lacks("evt_private")
		stranger.get(404, "/portal/events?tenant=acme&id=evt_private").says("No event has this ID").lacks(acme.receiver.URL, "order.paid")
		for _, path := range []string{"", "/pipeline", "/tenants", "/dead-letters", "/search?id=evt_private", "/open?tenant=acme"} {
			stranger.get(200, "/operator"+path).says("Sign in as the operator")
		}
		acme.isUntouched(t)
	})

	t.Run("a key that only reads makes a link that only reads", func(t *testing.T) {
		reader := enter(t, withKey(t, acme.api, "webhooks:read"))
		for _, path := range append(acme.pages, "/portal") {
			reader.get(200, path).says("View only").lacks("Add endpoint", "Send a test", "Resend", "Delete")
		}
		reader.get(403, "/portal/endpoints/new")
		for _, path := range append(acme.actions, "/portal/endpoints/new") {
			reader.post(403, path, acme.fields...).says("not make changes")
		}
		var asked struct{ URL string }
		must(t, acme.api.Call(t.Context(), "POST", "/portal-links", `{"read_only":true}`, &asked))
		newUser(t, "").get(200, asked.URL).says("View only")
		acme.isUntouched(t)
	})

	t.Run("forms resist other sites and other sessions", func(t *testing.T) {
		owner, earlier := enter(t, acme.api), enter(t, acme.api)
		for _, path := range append(acme.actions, "/portal/endpoints/new", "/portal/sign-out") {
			for _, owner.token = range []string{"", earlier.token} {
				owner.post(403, path, acme.fields...).says("nothing was done")
			}
			// Each refusal has shown the right token.
			for _, owner.header = range []http.Header{{"Sec-Fetch-Site": {"cross-site"}}, {"Origin": {"https://other.example"}}} {
				owner.post(403, path, acme.fields...).says("another site")
			}
			owner.header = nil
		}
		owner.get(404, acme.pages[0]+"/delete")
		acme.isUntouched(t)
	})

	t.Run("pages allow nothing from elsewhere and are not kept", func(t *testing.T) {
		owner := enter(t, acme.api)
		for path, status := range map[string]int{"/portal": 200, acme.pages[1]: 200, "/portal/nothing": 404, "/operator/sign-in": 200} {
			p := owner.get(status, path).lacks("<style", " style=", "<script>")
			policy := p.header.Get("Content-Security-Policy")
			if !strings.Contains(policy, "default-src 'none'") || !strings.Contains(policy, "frame-ancestors 'none'") ||
				strings.Contains(policy, "unsafe") || p.header.Get("Cache-Control") != "no-store" {
				t.Errorf("%s has the headers %v", path, p.header)
			}
		}
	})

	t.Run("any copy honours a link and its session until they expire", func(t *testing.T) {
		hasty := anotherCopy(t, daemon.Variables{"HOOKFLUME_PORTAL_LINK_TTL": "1s", "HOOKFLUME_PORTAL_SESSION_TTL": "1s"})
		owner := enter(t, acme.api)
		owner.base = hasty.URL
		owner.get(200, "/portal").says(acme.receiver.URL)

		// landing is where a request ends, whatever its cookies' own expiry.
		landing := func(address string, cookies ...*http.Cookie) (to string, set []*http.Cookie) {
			r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil)
			must(t, err)
			for _, cookie := range cookies {
				r.AddCookie(cookie)
			}
			response, err := http.DefaultTransport.RoundTrip(r)
			must(t, err)
			defer response.Body.Close()
			return response.Header.Get("Location"), response.Cookies()
		}
		short := link(t, hasty)
		_, session := landing(strings.Replace(link(t, acme.api), admin.URL, hasty.URL, 1))
		if len(session) != 1 || !session[0].HttpOnly || session[0].SameSite != http.SameSiteLaxMode {
			t.Fatalf("the link sets the cookies %v", session)
		}
		testenv.Eventually(t, "both expire", func() bool {
			linkTo, _ := landing(short)
			sessionTo, _ := landing(hasty.URL+"/portal", session...)
			return linkTo != "/portal" && sessionTo == "/portal/closed"
		})
		if p := newUser(t, "").get(401, short).says("This link has expired", "open the webhook portal again"); p.url.Query().Has("token") {
			t.Errorf("the token stays in %s", p.url)
		}
	})

	t.Run("a damaged link, or none, opens nothing", func(t *testing.T) {
		good, nobody := link(t, acme.api), newUser(t, "")
		nobody.get(401, good[:len(good)-2]).says("This link is not valid")
		nobody.get(200, strings.Replace(good, "/portal/", "/operator/", 1)).says("That link is not valid")
		nobody.get(401, admin.URL+acme.pages[0]).says("Your session has ended")
		owner := enter(t, acme.api)
		owner.post(200, "/portal/sign-out").says("You have signed out")
		owner.get(401, "/portal")
	})

	t.Run("behind a proxy, with a rate limit", func(t *testing.T) {
		proxied := anotherCopy(t, daemon.Variables{"HOOKFLUME_PUBLIC_URL": "https://hooks.example/", "HOOKFLUME_API_RATE_LIMIT": "0.01"})
		public, err := url.Parse(link(t, proxied))
		must(t, err)
		if public.Scheme != "https" || public.Host != "hooks.example" || public.Path != "/portal/enter" {
			t.Errorf("the link is %s", public)
		}
		owner := newUser(t, proxied.URL)
		owner.client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
		if cookie := owner.get(303, public.RequestURI()).header.Get("Set-Cookie"); !strings.Contains(cookie, "; Secure") {
			t.Errorf("the cookie is %s", cookie)
		}
		owner = enter(t, acme.api)
		owner.base, owner.header = proxied.URL, http.Header{"Origin": {"https://hooks.example"}}
		owner.post(404, "/portal/endpoints/none/test")
		owner.get(429, "/portal").says("Too many requests")
	})
}
