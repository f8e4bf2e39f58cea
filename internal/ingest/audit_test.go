package ingest_test

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/ingest"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/migrate"
)

// logged describes the entries that a client sees, oldest first.
func logged(c client, query string) (lines []string) {
	c.t.Helper()
	for _, entry := range slices.Backward(c.want(200, "GET /audit-log?limit=100&"+query, "").items()) {
		lines = append(lines, strings.Join([]string{entry.text("actor"), entry.text("action"), entry.text("target"), entry.raw("fields")}, " "))
	}
	return lines
}

// unlogged has the routes that change nothing although they are not a GET. Every other one needs a step below.
var unlogged = []string{"POST /events", "POST /portal-links", "POST /sources/{topic}/preview", "POST /webhooks/{id}/test"}

func TestEveryChangeIsLogged(t *testing.T) {
	t.Parallel()
	in := stacktest.Start(t, nil)
	all := newClient(t, in.Admin.URL).with("Authorization", "Bearer "+in.Admin.Key)
	admin, r := all.with("X-Tenant", "acme"), newReceiver(t)
	topic := in.Variables["HOOKFLUME_TOPIC_PREFIX"] + ".orders"
	var s ingest.Settings
	s.Kafka.KafkaBrokers = strings.Split(in.Variables["HOOKFLUME_KAFKA_BROKERS"], ",")
	_, err := kadm.NewClient(kafkaClient(t, s)).CreateTopic(t.Context(), 1, 1, nil, topic)
	must(t, err)

	covered, count := slices.Clone(unlogged), 0
	// step calls a route for one thing, and checks the one entry that this adds, or that it adds none.
	step := func(c client, route, name, body, want string) answer {
		t.Helper()
		path, _, _ := strings.Cut(route, "{")
		if _, rest, found := strings.Cut(route, "}"); found {
			path += name + rest
		}
		a := c.do(path, body)
		if a.status >= 300 && want != "" {
			t.Fatalf("%s: %d %s", path, a.status, a.body)
		}
		lines := logged(all, "")
		if got := strings.Join(lines[count:], "\n"); got != strings.ReplaceAll(want, "NEW", cmp.Or(a.text("id"), answer{body: []byte(a.raw("endpoint"))}.text("id"))) {
			t.Errorf("%s %s logged %q, want %q", path, body, got, want)
		}
		if count = len(lines); want != "" {
			covered = append(covered, route)
		}
		return a
	}

	step(admin, "PUT /tenants/{tenant}", "acme", `{"name":"Acme"}`, `admin tenant.created acme ["name"]`)
	step(admin, "PUT /tenants/{tenant}", "acme", `{"name":"Acme","weight":3}`, `admin tenant.updated acme ["weight"]`)
	step(admin, "PUT /tenants/{tenant}", "acme", `{"weight":3}`, "")
	made := step(admin, "POST /keys", "", `{"tenant":"acme","scopes":["webhooks:manage"]}`, `admin key.created NEW ["scopes"]`)
	key, by := all.with("Authorization", "Bearer "+made.text("key")), made.text("id")

	created := step(key, "POST /webhooks", "", fmt.Sprintf(`{"url":"%s?token=SECRET","headers":{"X-Key":"SECRET"}}`, r.URL),
		by+` endpoint.created NEW ["events","headers","secret","url"]`)
	id := created.text("id")
	step(key, "POST /webhooks", "", `{"url":"not one"}`, "")
	step(key, "PATCH /webhooks/{id}", id, `{"description":"SECRET","ordered":false,"auth":{"type":"bearer","token":"SECRET"}}`,
		by+` endpoint.updated `+id+` ["auth","description"]`)
	step(key, "PATCH /webhooks/{id}", id, `{"description":"SECRET"}`, "")
	step(key, "POST /webhooks/{id}/test", id, "", "")
	rotated := step(key, "POST /webhooks/{id}/rotate-secret", id, "", by+` secret.rotated `+id+` ["secret"]`)
	admin.want(202, "POST /events", `{"type":"t","data":1}`)
	var deliveries []answer
	testenv.Eventually(t, "the delivery is in history", func() bool {
		deliveries = key.want(200, "GET /deliveries", "").items()
		return len(deliveries) > 0
	})
	delivery := deliveries[0].text("id")
	step(key, "POST /webhooks/{id}/redeliver", id, `{"delivery_id":"`+delivery+`"}`, by+` delivery.redelivered `+delivery+` []`)
	step(key, "POST /webhooks/{id}/redeliver", id, "", by+` endpoint.redelivered `+id+` []`)
	step(key, "POST /webhooks/{id}/replay", id, `{"since":"2020-01-01T00:00:00Z"}`, by+` endpoint.replayed `+id+` []`)
	step(admin, "PATCH /webhooks/{id}", id, `{"is_active":false}`, `admin endpoint.updated `+id+` ["is_active"]`)
	step(key, "DELETE /webhooks/{id}", id, "", by+` endpoint.deleted `+id+` []`)
	step(key, "DELETE /webhooks/{id}", id, "", "")
	step(key, "POST /webhooks/import", "", `{"url":"`+r.URL+`"}`, by+` endpoint.created NEW ["events","secret","url"]`)
	step(key, "POST /webhooks/import", "", `{"url":"`+r.URL+`"}`, "")
	own := count

	step(admin, "PUT /event-types/{name}", "t", `{"description":"d"}`, `admin event_type.created t ["description"]`)
	step(admin, "PUT /event-types/{name}", "t", `{"default":true}`, `admin event_type.updated t ["default","description"]`)
	step(admin, "DELETE /event-types/{name}", "t", "", `admin event_type.deleted t []`)
	step(admin, "PUT /profiles/{name}", "p", `{"brand":"Acme"}`, `admin profile.created p ["brand"]`)
	step(admin, "PUT /sources/{topic}", topic, `{"tenant":"key","type":"topic","data":"value"}`, `admin source.created `+topic+` ["data","format","tenant","type"]`)
	step(admin, "DELETE /sources/{topic}", topic, "", `admin source.deleted `+topic+` []`)
	other := step(admin, "POST /keys", "", `{"tenant":"globex","scopes":["webhooks:read"]}`, `admin key.created NEW ["scopes"]`)

	stranger := all.with("Authorization", "Bearer "+other.text("key")).with("X-Tenant", "acme")
	for what, c := range map[string]struct {
		got  []string
		want int
	}{
		"the tenant's key":                 {logged(key, ""), own},
		"the admin key for the tenant":     {logged(admin, ""), own},
		"another tenant":                   {logged(stranger, ""), 1},
		"another tenant, by acme's target": {logged(stranger, "target="+id), 0},
		"by action":                        {logged(key, "action=endpoint.updated"), 2},
		"by actor and target":              {logged(all, "actor=admin&target="+id), 1},
		"since tomorrow":                   {logged(all, "since="+url.QueryEscape(time.Now().Add(24*time.Hour).Format(time.RFC3339))), 0},
		"until 2020":                       {logged(all, "until=2020-01-01T00:00:00Z"), 0},
	} {
		if len(c.got) != c.want {
			t.Errorf("%s: got %d entries, want %d: %q", what, len(c.got), c.want, c.got)
		}
	}
	all.want(400, "GET /audit-log?action=%00", "").mentions("action")
	text := string(all.want(200, "GET /audit-log?limit=100", "").body)
	for _, secret := range []string{"SECRET", created.text("secret"), rotated.text("secret"), made.text("key")} {
		if strings.Contains(text, secret) {
			t.Errorf("the log holds %q", secret)
		}
	}
	step(admin, "DELETE /keys/{id}", by, "", `admin key.revoked `+by+` []`)
	count -= own + 1 // the tenant's entries go with it
	step(admin, "DELETE /tenants/{tenant}", "acme", "", `admin tenant.erased acme []`)
	if left := logged(admin, ""); len(left) > 0 {
		t.Errorf("a new tenant of that name sees %q", left)
	}

	for _, o := range operations(t, all) {
		if !strings.HasPrefix(o.route, "GET ") && !slices.Contains(covered, o.route) {
			t.Errorf("%s is not shown to write to the audit log: add a step for it", o.route)
		}
	}
}

func TestAChangeThatCannotBeLoggedIsNotMade(t *testing.T) {
	t.Parallel()
	s := install(t)
	admin := start(t, s)
	_, err := openStore(t, s).Pool().Exec(t.Context(), `ALTER TABLE audit_log ADD CHECK (false)`)
	must(t, err)
	admin.want(503, "POST /webhooks", `{"url":"`+newReceiver(t).URL+`"}`)
	admin.want(503, "POST /keys", `{}`)
	admin.want(503, "PUT /tenants/acme", `{}`)
	for _, list := range []string{"webhooks", "keys", "tenants"} {
		if items := admin.want(200, "GET /"+list, "").items(); len(items) > 0 {
			t.Errorf("there are %d %s", len(items), list)
		}
	}
}

func TestAuditRetention(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.Access.AuditRetention = migrate.Span(30 * 24 * time.Hour)
	_, err := openStore(t, s).Pool().Exec(t.Context(), `
		INSERT INTO audit_log (at, actor, tenant, action, target, fields)
		SELECT now() - n * interval '1 day' + interval '1 hour', 'admin', 'acme', 'tenant.updated', 'acme', '{}' FROM generate_series(1, 2500) n`)
	must(t, err)
	admin := start(t, s)
	testenv.Eventually(t, "only 30 days are left", func() bool { return len(logged(admin, "")) == 30 })
}
