package ingest_test

import (
	"bytes"
	"encoding/json"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hookflume/hookflume/internal/local/testenv"
)

type operation struct {
	route       string
	Security    []map[string][]string
	Parameters  []struct{ Name string }
	RequestBody *struct{ Required bool }
}

func (o operation) actsForTenant() bool {
	return o.route != "POST /events" && slices.Contains(o.Parameters, struct{ Name string }{"X-Tenant"})
}

// operations lists every route of the served document, so that a new one is walked without being added here.
func operations(t *testing.T, c client) (all []operation) {
	t.Helper()
	served := c.with("Authorization", "").want(200, "GET /openapi.json", "").body
	if kept, err := os.ReadFile("../../schemas/openapi.json"); err != nil || !bytes.Equal(kept, served) {
		t.Errorf("the served document is not schemas/openapi.json (%v)", err)
	}
	var document struct {
		Paths map[string]map[string]operation
	}
	must(t, json.Unmarshal(served, &document))
	for path, methods := range document.Paths {
		for method, o := range methods {
			o.route = strings.ToUpper(method) + " " + strings.TrimPrefix(path, "/api/v1")
			all = append(all, o)
		}
	}
	if len(all) < 25 {
		t.Fatalf("the document has only %d operations", len(all))
	}
	return all
}

// walkRoutes takes one of acme's endpoints, a delivery to it, and that delivery's event.
func walkRoutes(t *testing.T, admin client, endpointID, deliveryID, eventID string) {
	const allScopes = `"scopes":["events:publish","webhooks:read","webhooks:manage"]`
	stranger := admin.withKey(`{"tenant":"globex",`+allScopes+`}`).with("X-Tenant", "acme")
	keys := []struct {
		client
		grants []string
	}{
		{admin.withKey(`{}`), []string{"events:publish"}},
		{admin.withKey(`{"tenant":"acme","scopes":["events:publish"]}`), []string{"events:publish"}},
		{admin.withKey(`{"tenant":"acme","scopes":["webhooks:read"]}`), []string{"webhooks:read"}},
		{admin.withKey(`{"tenant":"acme","scopes":["webhooks:manage"]}`), []string{"webhooks:read", "webhooks:manage"}},
		{admin.withKey(`{"tenant":"acme",` + allScopes + `}`), []string{"events:publish", "webhooks:read", "webhooks:manage"}},
	}
	for _, o := range operations(t, admin) {
		id := endpointID
		if strings.Contains(o.route, " /deliveries/") {
			id = deliveryID
		} else if strings.Contains(o.route, " /events/") {
			id = eventID
		}
		route, body := strings.NewReplacer("{id}", id, "{name}", "x", "{tenant}", "acme").Replace(o.route), ""
		if strings.HasSuffix(route, "/replay") {
			body = `{"since":"2020-01-01T00:00:00Z"}`
		} else if o.RequestBody != nil {
			body = "{}"
		}
		for _, authorization := range []string{"", "Bearer", "Bearer wrong", "Bearer hfk_wrong", "Bearer hfk_\xff", "Basic " + adminKey} {
			admin.with("Authorization", authorization).want(401, route, body)
		}
		scope := o.Security[0]["key"][0]
		// A link grants no more than the key that made it.
		if !strings.HasPrefix(route, "GET ") && scope == "webhooks:read" && route != "POST /portal-links" {
			t.Errorf("%s needs only %s", o.route, scope)
		}
		for _, key := range keys {
			switch {
			case !slices.Contains(key.grants, scope):
				key.want(403, route, body)
			case strings.HasPrefix(route, "GET "):
				key.want(200, route, body)
			case route == "POST /portal-links":
				key.want(201, route, body).has("read_only", strconv.FormatBool(!slices.Contains(key.grants, "webhooks:manage")))
			}
		}
		if !o.actsForTenant() {
			continue
		}
		if route != "GET /audit-log" {
			admin.with("X-Tenant", "").want(400, route, body).mentions("X-Tenant")
		}
		admin.with("X-Tenant", "two words\xff").want(400, route, body).mentions("X-Tenant")
		if strings.Contains(o.route, "{id}") {
			stranger.want(404, route, body)
			admin.with("X-Tenant", "globex").want(404, route, body)
			for _, other := range []string{"nope", "%00%ff", "00000000-0000-0000-0000-000000000000"} {
				admin.want(404, strings.Replace(route, id, other, 1), body)
			}
		}
	}
	for _, list := range []string{"GET /webhooks", "GET /events", "GET /deliveries", "GET /deliveries?event_id=" + eventID} {
		if own, listed := admin.want(200, list, "").items(), stranger.want(200, list, "").items(); len(own) == 0 || len(listed) != 0 {
			t.Errorf("%s lists %d for the tenant, and %d for another tenant's key", list, len(own), len(listed))
		}
	}
	admin.want(200, "GET /webhooks/"+endpointID, "").has("is_active", "true")
}

func TestKeys(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.Access.APIRateLimit = 0.01
	first, second := start(t, s), start(t, s)
	const event = `{"type":"t","data":1}`

	made := first.want(201, "POST /keys", `{"tenant":"acme","scopes":["events:publish","webhooks:read"]}`)
	onFirst, onSecond := first.with("Authorization", "bearer "+made.text("key")), second.with("Authorization", "Bearer "+made.text("key"))
	first.want(200, "GET /keys?tenant=acme", "").items()[0].has("id", made.raw("id"), "key", "", "scopes", `["events:publish","webhooks:read"]`)
	var stored string
	must(t, openStore(t, s).Pool().QueryRow(t.Context(), `SELECT k::text || encode(hash, 'escape') FROM api_keys k`).Scan(&stored))
	if strings.Contains(stored, made.text("key")) {
		t.Error("the key is stored in the clear")
	}

	onFirst.want(200, "GET /webhooks", "")
	if wait := onFirst.want(429, "GET /webhooks", "").header.Get("Retry-After"); wait != "100" {
		t.Errorf("Retry-After is %q at one request in 100 s", wait)
	}
	for range 3 {
		onFirst.want(202, "POST /events", event)
		onSecond.want(202, "POST /events", event)
		first.want(200, "GET /webhooks", "")
	}

	first.want(204, "DELETE /keys/"+made.text("id"), "")
	onFirst.want(401, "POST /events", event)
	testenv.Eventually(t, "the other copy refuses the key", func() bool { return onSecond.do("POST /events", event).status == 401 })
	first.want(404, "DELETE /keys/"+made.text("id"), "")

	s.Access.PublishRateLimit = 0.01
	limited := start(t, s).withKey(`{"tenant":"acme","scopes":["events:publish"]}`)
	limited.want(202, "POST /events", event)
	limited.want(429, "POST /events", event)
}
