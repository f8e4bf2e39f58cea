package ingest_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

func TestPingAndTest(t *testing.T) {
	t.Parallel()
	s := install(t)
	c, r := start(t, s), newReceiver(t)

	c.want(400, "POST /webhooks", r.endpoint("/500")).has("error", `"ping_failed"`, "status_code", "500")
	c.want(400, "POST /webhooks", r.endpoint("/302")).has("error", `"ping_failed"`, "status_code", "302")
	c.want(400, "POST /webhooks", `{"url":"http://`+newCable(t, "").address()+`"}`).has("error", `"ping_failed"`, "status_code", "")
	if saved := len(c.want(200, "GET /webhooks", "").items()); saved != 0 || r.count() != 2 {
		t.Errorf("failed pings saved %d endpoints and made %d requests", saved, r.count())
	}

	made := c.want(201, "POST /webhooks", r.endpoint("/204", `"headers":{"user-agent":"Mine/1","X-Token":"hush-hush"}`, `"is_active":false`))
	made.has("events", `["*"]`, "profile", `"default"`, "disabled_at", "null", "rate_limit", "null", "backlog", "0", "is_active", "false")
	one, secret, ping := "/webhooks/"+made.text("id"), made.text("secret"), r.last().has("type", `"webhook.ping"`)
	if !ping.signedWith(secret) || !strings.Contains(ping.raw("data"), `"challenge":"`) || !strings.HasSuffix(made.text("verified_at"), "Z") {
		t.Errorf("ping %s made endpoint %s", ping.body, made.body)
	}
	if agents := ping.header.Values("User-Agent"); !slices.Equal(agents, []string{"Mine/1"}) || ping.header.Get("X-Token") != "hush-hush" {
		t.Errorf("the ping's headers are %v", ping.header)
	}
	c.want(200, "GET "+one, "").has("secret", "", "headers", `{"X-Token":"hush-hush","user-agent":"Mine/1"}`)
	var stored string
	must(t, openStore(t, s).Pool().QueryRow(t.Context(), `SELECT e::text || encode(credentials, 'escape') FROM endpoints e`).Scan(&stored))
	if strings.Contains(stored, secret) || strings.Contains(stored, "hush-hush") {
		t.Error("credentials are stored in the clear")
	}

	c.want(200, "POST "+one+"/test", "").has("success", "true", "status_code", "204")
	if !r.last().has("type", `"webhook.test"`).signedWith(secret) {
		t.Error("the test event is not signed")
	}

	c.want(400, "PATCH "+one, r.endpoint("/404", `"description":"lost"`)).has("error", `"ping_failed"`, "status_code", "404")
	before := r.count()
	c.want(200, "PATCH "+one, r.endpoint("/204")).has("description", `""`, "verified_at", made.raw("verified_at"))
	moved := c.want(200, "PATCH "+one, r.endpoint("/moved", `"headers":null`)).has("headers", "{}")
	if r.count() != before+1 || !r.last().signedWith(secret) || r.last().header.Get("X-Token") != "" || moved.raw("verified_at") == made.raw("verified_at") {
		t.Errorf("keeping and then changing the URL made %d pings, the last with %v", r.count()-before, r.last().header)
	}

	rotated := c.want(200, "POST "+one+"/rotate-secret", "").text("secret")
	c.want(200, "POST "+one+"/rotate-secret", `{"secret":"`+rotated+`"}`)
	c.want(200, "POST "+one+"/test", "")
	if rotated == secret || !r.last().signedWith(secret) || !r.last().signedWith(rotated) {
		t.Error("both secrets must sign during the grace")
	}
	c.want(200, "POST "+one+"/rotate-secret", `{"grace":"0s","secret":"my own"}`).has("secret", `"my own"`)
	c.want(200, "POST "+one+"/test", "")
	if r.last().signedWith(rotated) || !r.last().signedWith("my own") {
		t.Error("only the new secret must sign without a grace")
	}

	broken := newCable(t, r.Listener.Addr().String())
	c.want(200, "PATCH "+one, `{"url":"http://`+broken.address()+`"}`)
	broken.cut()
	c.want(200, "POST "+one+"/test", "").has("success", "false", "status_code", "null", "error_kind", `"connection"`)
}

func TestUnsafeURLsGetNoConnection(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.Egress.AllowHosts = nil
	c, r := start(t, s), newReceiver(t)
	port := r.URL[strings.LastIndex(r.URL, ":"):]
	for _, start := range []string{"http://127.0.0.1", "https://127.0.0.1", "https://[::ffff:127.0.0.1]", "https://[::ffff:7f00:1]"} {
		c.want(400, "POST /webhooks", `{"url":"`+start+port+`"}`).has("error", `"unsafe_url"`, "field", `"url"`)
	}
	if n := r.connections.Load(); n != 0 {
		t.Errorf("the listener saw %d connections", n)
	}
}

func TestLifecycle(t *testing.T) {
	t.Parallel()
	s := install(t)
	c, r, store := start(t, s), newReceiver(t), openStore(t, s)
	publish := func() { c.want(202, "POST /events", `{"type":"t","data":1}`) }

	publish()
	id := uuid.MustParse(c.want(201, "POST /webhooks", r.endpoint("")).text("id"))
	one := "/webhooks/" + id.String()
	wantStart := func(epoch uint32, offset int64) *postgres.EndpointState {
		t.Helper()
		e, err := store.Endpoint(t.Context(), "acme", id)
		must(t, err)
		if end := e.Start.Topics[0]; e.Epoch != epoch || end.ID == uuid.Nil || !slices.Equal(end.Offsets, []int64{offset}) {
			t.Errorf("epoch %d starts at %+v, want epoch %d at offset %d", e.Epoch, e.Start, epoch, offset)
		}
		return e
	}
	wantStart(0, 1)

	health := endpoint.Health{ConsecutiveFailures: 20, SuspendedAt: time.Unix(100, 0), LastFailureAt: time.Unix(200, 0)}
	health.Learned = endpoint.Capacity{Rate: 17.2549, Concurrency: 4}
	_, err := store.SaveHealth(t.Context(), []postgres.HealthReport{{EndpointID: id, Health: health}})
	must(t, err)
	_, err = store.Pool().Exec(t.Context(), `INSERT INTO backlog_lanes (endpoint_id, partition, waiting, tail) VALUES ($1, 0, 3, 0), ($1, 1, 4, 0)`, id)
	must(t, err)
	c.want(200, "GET "+one, "").has("consecutive_failures", "20", "suspended_at", `"1970-01-01T00:01:40Z"`, "backlog", "7",
		"disables_at", `"1970-01-02T00:01:40Z"`, "learned_rate_limit", "17.25", "learned_concurrency", "4")
	publish()
	c.want(200, "PATCH "+one, `{"is_active":true}`).has("consecutive_failures", "0", "suspended_at", "null", "last_failure_at", `"1970-01-01T00:03:20Z"`)
	e := wantStart(0, 1)

	_, err = store.DisableByRule(t.Context(), postgres.HealthReport{EndpointID: id, Resets: e.HealthResets, Health: health}, 0, "too many failures")
	must(t, err)
	disabled := c.want(200, "PATCH "+one, `{"is_active":false}`).has("disabled_reason", `"too many failures"`, "suspended_at", "null", "backlog", "0")
	if disabled.text("disabled_at") == "" {
		t.Error("the rule left disabled_at empty")
	}
	c.want(409, "POST "+one+"/redeliver", "")
	c.want(409, "POST "+one+"/replay", `{"since":"2020-01-01T00:00:00Z"}`)
	testenv.Eventually(t, "the operator is told of the suspension and the disabling", func() bool { return len(records(t, s, s.Kafka.Topics().Events())) == 4 })
	c.want(200, "PATCH "+one, `{"is_active":true}`).has("disabled_reason", "null", "disabled_at", "null")
	wantStart(1, 4)

	c.want(200, "PATCH "+one, `{"is_active":false}`).has("is_active", "false", "disabled_reason", "null", "disabled_at", "null")
	e = wantStart(2, 4)
	c.want(204, "DELETE "+one, "")
	c.want(404, "GET "+one, "")
	c.want(404, "DELETE "+one, "")
	changes, err := store.ChangesSince(t.Context(), e.ConfigVersion)
	must(t, err)
	if gone := changes.Endpoints[0]; !gone.Deleted || gone.URL != "" || len(gone.Sealed) != 0 {
		t.Errorf("the stages see the deletion as %+v", gone)
	}
	testenv.Eventually(t, "history is told of three ended epochs", func() bool { return len(records(t, s, s.Kafka.Topics().Outcomes())) == 3 })
}

func TestChangesDuringAPingAreKept(t *testing.T) {
	t.Parallel()
	c, r := start(t, install(t)), newReceiver(t)
	one := "/webhooks/" + c.want(201, "POST /webhooks", r.endpoint("")).text("id")

	// The ping is answered only after the other changes are, so they also show that no lock is held across it.
	slow := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		var changes sync.WaitGroup
		changes.Go(func() { c.want(200, "POST "+one+"/rotate-secret", `{"secret":"first"}`) })
		changes.Go(func() { c.want(200, "POST "+one+"/rotate-secret", `{"secret":"second"}`) })
		for _, member := range []string{`"headers":{"A":"b"}`, `"rate_limit":0.5`, `"max_concurrency":3`, `"ordered":true`, `"filter":"data.n > 1"`} {
			changes.Go(func() { c.want(200, "PATCH "+one, "{"+member+"}") })
		}
		changes.Wait()
	}))
	defer slow.Close()
	c.want(200, "PATCH "+one, `{"url":"`+slow.URL+`"}`).
		has("url", `"`+slow.URL+`"`, "headers", `{"A":"b"}`, "rate_limit", "0.5", "max_concurrency", "3", "ordered", "true", "filter", `"data.n > 1"`)
	c.want(200, "PATCH "+one, r.endpoint("", `"rate_limit":null`, `"max_concurrency":0`, `"filter":null`)).
		has("rate_limit", "null", "max_concurrency", "null", "filter", "null", "ordered", "true")
	if !r.last().signedWith("first") || !r.last().signedWith("second") {
		t.Error("a rotation was lost")
	}
}

func TestSubscriptionsAndProfiles(t *testing.T) {
	t.Parallel()
	c, r := start(t, install(t)), newReceiver(t)
	old := "/webhooks/" + c.want(201, "POST /webhooks", r.endpoint("", `"events":["old","old"]`)).has("events", `["old"]`).text("id")

	c.want(200, "PUT /event-types/upload.failed", `{"description":"It failed."}`).has("default", "false", "schema", "null")
	c.want(400, "POST /webhooks", r.endpoint("")).mentions("default")
	c.want(400, "POST /webhooks", r.endpoint("", `"events":["Upload.failed"]`)).mentions("Upload.failed")
	c.want(400, "POST /webhooks", r.endpoint("", `"events":["endpoint.disabled"]`))
	c.want(200, "PATCH "+old, `{"events":["old","upload.*"]}`).has("events", `["old","upload.*"]`)
	c.want(200, "PUT /event-types/upload.done", `{"default":true}`)
	c.want(201, "POST /webhooks", r.endpoint("")).has("events", `["upload.done"]`)
	operator := c.with("X-Tenant", "_hookflume")
	operator.want(201, "POST /webhooks", r.endpoint("", `"events":["endpoint.disabled"]`))
	operator.want(201, "POST /webhooks", r.endpoint("")).has("events", `["delivery.exhausted","endpoint.disabled"]`)

	c.want(200, "GET /profiles/partner", "").has("max_attempts", "5")
	c.want(404, "GET /profiles/mine", "")
	c.want(404, "GET /tenants/nobody", "")
	c.want(200, "PUT /profiles/mine", `{"base":"standard","signature":"ed25519"}`).has("name", `"mine"`, "timeout", `"15s"`)
	c.want(200, "PUT /tenants/acme", `{"profile":"mine"}`)
	c.want(200, "PUT /tenants/acme", `{"name":"Acme"}`).has("profile", `"mine"`, "name", `"Acme"`)
	c.want(200, "GET "+old, "").has("profile", `"default"`, "public_key", "")
	made := c.want(201, "POST /webhooks", r.endpoint("")).has("profile", `"mine"`)
	c.want(200, "GET /webhooks/"+made.text("id"), "").has("public_key", made.raw("public_key"))
	if signature := r.last().header.Get("Webhook-Signature"); !strings.HasPrefix(made.text("public_key"), "whpk_") || !strings.HasPrefix(signature, "v1a,") {
		t.Errorf("endpoint %s signs as %q", made.body, signature)
	}
	c.want(409, "PUT /profiles/mine", `{"base":"standard"}`).mentions(made.text("id"))
	c.want(200, "GET /profiles/mine", "").has("signature", `"ed25519"`)
	for attempts := range 2 {
		c.want(200, "PUT /profiles/mine", fmt.Sprintf(`{"base":"standard","signature":"ed25519","max_attempts":%d}`, attempts+1))
	}
	c.want(200, "GET /profiles/mine", "").has("max_attempts", "2")
}
