package ingest_test

import (
	"strconv"
	"strings"
	"sync"
	"testing"
)

func TestImport(t *testing.T) {
	t.Parallel()
	admin, r := start(t, install(t)).with("X-Tenant", "acme"), newReceiver(t)
	const route = "POST /webhooks/import"
	owner := admin.withKey(`{"tenant":"acme","scopes":["webhooks:manage"]}`)
	has := func(want int) {
		t.Helper()
		if got := len(admin.want(200, "GET /webhooks", "").items()); got != want {
			t.Fatalf("acme has %d endpoints, want %d", got, want)
		}
	}

	row := r.endpoint("/a?token=1", `"secret":"kept"`, `"events":["a","b"]`)
	owner.want(200, route+"?dry_run=true", row).has("result", `"valid"`, "endpoint", "")
	owner.want(400, route+"?dry_run=true", r.endpoint("/a", `"headers":{"Host":"x"}`)).mentions("Host")
	owner.want(403, route+"?skip_ping=true", row)
	owner.want(400, route, r.endpoint("/a", `"profile":"standard"`)).mentions("admin key")
	has(0)

	var racing sync.WaitGroup
	answers := make([]answer, 4)
	for i := range answers {
		racing.Go(func() { answers[i] = admin.do(route+"?skip_ping=true", row) })
	}
	racing.Wait()
	results := ""
	for _, a := range answers {
		results += a.has("secret", "").raw("result")
	}
	if strings.Count(results, "created") != 1 || strings.Count(results, "exists") != 3 || r.count() != 0 {
		t.Errorf("the results are %s, after %d pings", results, r.count())
	}
	owner.want(200, route, r.endpoint("/a?token=1", `"events":["b","a"]`, `"id":"ep_1"`)).has("result", `"exists"`)
	owner.want(409, route, r.endpoint("/a?token=1", `"secret":"other"`, `"events":["a"]`)).mentions("differs in events, secret,")
	has(1)

	// Another token, another tenant and another ID each make another endpoint.
	if made := owner.want(200, route, r.endpoint("/a?token=2")); !r.last().signedWith(made.text("secret")) {
		t.Error("the ping is not signed with the generated secret")
	}
	admin.with("X-Tenant", "globex").want(200, route, row).has("result", `"created"`)
	for _, want := range []string{`"created"`, `"exists"`} {
		for i := range 2 {
			owner.want(200, route, r.endpoint("/b", `"id":"ep_`+strconv.Itoa(i)+`"`)).has("result", want)
		}
	}
	byHand := owner.want(201, "POST /webhooks", r.endpoint("/c?token=1")).text("id")
	owner.want(200, route, r.endpoint("/c?token=1")).has("result", `"exists"`)
	owner.want(409, route, r.endpoint("/d", `"id":"`+byHand+`"`)).mentions("differs in url,")
	admin.with("X-Tenant", "globex").want(200, route, r.endpoint("/c?token=1", `"id":"`+byHand+`"`)).has("result", `"created"`)
	has(5)

	// At the limit a row is still found, and a deleted endpoint leaves room for one.
	admin.want(200, "PUT /tenants/acme", `{"max_endpoints":5}`)
	owner.want(200, route, row).has("result", `"exists"`)
	owner.want(409, route, r.endpoint("/c?token=2")).has("error", `"endpoint_limit"`)
	owner.want(200, "PATCH /webhooks/"+byHand, `{"is_active":false}`)
	owner.want(204, "DELETE /webhooks/"+byHand, "")
	owner.want(200, route, r.endpoint("/c?token=1")).has("result", `"created"`)
	owner.want(409, route, r.endpoint("/c?token=2")).has("error", `"endpoint_limit"`)
}
