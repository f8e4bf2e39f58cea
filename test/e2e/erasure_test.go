package e2e_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/cli/repair"
	"github.com/hookflume/hookflume/internal/cli/tenants"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/source"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

// private is in everything that the erased tenant gives Hookflume, and in nothing else.
const private = "private"

func (p *pipeline) postgres(t *testing.T) *pgxpool.Pool {
	t.Helper()
	store, err := postgres.Open(postgres.Settings{PostgresURL: p.Variables["HOOKFLUME_POSTGRES_URL"]})
	must(t, err)
	t.Cleanup(store.Close)
	return store.Pool()
}

func column(t *testing.T, conn *pgxpool.Pool, sql string, args ...any) []string {
	t.Helper()
	rows, _ := conn.Query(t.Context(), sql, args...)
	texts, err := pgx.CollectRows(rows, pgx.RowTo[string])
	must(t, err)
	return texts
}

// traces names every table, of those that exist now, that has the word private or one of the endpoints' IDs.
func (p *pipeline) traces(t *testing.T, conn *pgxpool.Pool, hooks ...*hook) (tables []string) {
	t.Helper()
	words := fmt.Sprintf("%s|%x", private, private)
	withIDs := words + "|" + strings.Join(each(hooks, func(h *hook) string { return h.ID }), "|")
	for _, table := range column(t, conn, `SELECT tablename::text FROM pg_tables WHERE schemaname = 'public'`) {
		pattern := withIDs
		if table == "endpoints" {
			pattern = words // the IDs stay, to recognise what is still in Kafka
		}
		tables = append(tables, column(t, conn, `SELECT $2::text FROM `+table+` t WHERE t::text ~ $1 LIMIT 1`, pattern, table)...)
	}
	for _, table := range p.query(t, `SELECT name FROM system.tables WHERE database = currentDatabase() AND engine LIKE '%MergeTree' AND name != 'erasures'`) {
		rows := `WHERE match(formatRow('TSV', *), ?)`
		if table == "delivery_log" {
			rows += ` AND tenant != '` + event.OperatorTenant + `'` // the deliveries of notices stay, and a notice's ID has its endpoint's
		}
		tables = append(tables, p.query(t, `SELECT ? FROM `+table+` `+rows+` LIMIT 1`, table, withIDs)...)
	}
	return tables
}

func (c *tenant) awaitErased() {
	c.t.Helper()
	poll(c.t, "the erasure to finish", func() bool {
		var erasure struct{ Status string }
		c.call("GET /erasures/"+c.name, nil, &erasure)
		return erasure.Status == "erased"
	})
}

// rewind makes stopped stages read their topics from the start.
func (p *pipeline) rewind(t *testing.T, stages ...string) {
	t.Helper()
	for _, stage := range stages {
		p.awaitInstances(t, stage, 0)
		offsets, err := p.admin.FetchOffsets(t.Context(), p.topics.Group(stage))
		must(t, err)
		starts, err := p.admin.ListStartOffsets(t.Context(), offsets.Partitions().Topics()...)
		must(t, err)
		must(t, p.admin.CommitAllOffsets(t.Context(), p.topics.Group(stage), starts.Offsets()))
	}
}

func statusOf(err error) int {
	if refusal, ok := errors.AsType[*apiclient.Error](err); ok {
		return refusal.Status
	}
	return 0
}

func TestErasingATenant(t *testing.T) {
	t.Parallel()
	p := install(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1s"})
	p.Run(t, "ingest")
	otherIngest := p.Admin
	p.Run(t, "ingest")
	consumers := []string{"fanout", "deliverer", "retrier", "recorder"}
	running, conn := p.Run(t, consumers...), p.postgres(t)
	acme, globex, operator := p.tenant(t, "acme"), p.tenant(t, "globex"), p.tenant(t, event.OperatorTenant)
	envelope := func(id, eventType, data string) string {
		return fmt.Sprintf(`{"tenant":"acme","type":%q,"id":%q,"data":%q}`, eventType, id, data)
	}
	bystander, notices := globex.listen(settings{}, accept), operator.listen(settings{}, accept)
	globex.publish("kept")

	// The tenant has history, a backlog, retries, a notice, a recovery, a source, a dead letter and deferred work.
	acme.derive(`{"max_attempts":50,"disable_after":100000}`)
	healthy := acme.listen(settings{Description: private, Filter: "type != '" + private + "'"}, func(w http.ResponseWriter, _ request) { _, _ = io.WriteString(w, private) })
	slow, failing := acme.listen(settings{RateLimit: 0.01}, accept), acme.listen(settings{Events: []string{"fails"}}, always(500))
	r := newReceiver(t, accept)
	disabled := acme.register(settings{URL: r.server.URL + "/" + private}, r)
	disabled.patch(`{"is_active":false}`)
	hooks := []*hook{healthy, slow, failing, disabled}
	orders := acme.feed("orders", 1)
	orders.put(source.Spec{Tenant: "'acme'", Type: "'t'", Data: "value"})
	future := &kgo.Record{Topic: orders.topic, Value: []byte(`"` + private + `"`), Timestamp: time.Now().Add(30 * time.Minute)}
	must(t, orders.writer.ProduceSync(t.Context(), future).FirstErr())
	acme.call("POST /events", envelope("same", "t", private)+"\n"+envelope(private, "fails", private), nil)
	healthy.awaitDeliveries("delivered", 3)
	notices.awaitDeliveries("delivered", 1)
	slow.awaitState("backlogged", func(e apiclient.Endpoint) bool { return e.Backlog > 0 })
	equal(t, "replayed", acme.listen(settings{}, accept).replayAll(), 2)
	acme.call("PUT /event-types/strict", `{"schema":{"type":"object"}}`, nil)
	must(t, p.kafka.ProduceSync(t.Context(), &kgo.Record{Topic: p.topics.Events(), Value: []byte(envelope("dead", "strict", private))}).FirstErr())
	p.pass(t, "fanout", p.topics.Events(), p.topics.Requeued())
	acme.call("DELETE /event-types/strict", nil, nil)
	acme.call("PUT /tenants/acme", `{"name":"`+private+`","rate_limit":0.01}`, nil)
	acme.call("POST /events", strings.Join(each(numbered(private, 50), func(id string) string { return envelope(id, "t", private) }), "\n"), nil)
	must(t, p.history.Exec(t.Context(), `INSERT INTO hour_sums (tenant, endpoint_id, hour) VALUES ('acme', ?, now() - INTERVAL 1 DAY)`, healthy.ID))
	poll(t, "every kind of table to have some of it", func() bool {
		found := p.traces(t, conn, hooks...)
		return !slices.ContainsFunc([]string{
			"tenants", "endpoints", "endpoint_health", "audit_log", "backlog", "backlog_lanes", "deferred", "event_log", "delivery_log", "epoch_ends", "hour_sums",
		}, func(table string) bool { return !slices.Contains(found, table) })
	})

	var link struct{ URL string }
	var key struct{ Key string }
	acme.call("POST /portal-links", nil, &link)
	acme.call("POST /keys", `{"tenant":"acme","scopes":["events:publish"]}`, &key)
	jar, _ := cookiejar.New(nil)
	visit := func(url string) int {
		response, err := (&http.Client{Jar: jar}).Get(url)
		must(t, err)
		response.Body.Close()
		return response.StatusCode
	}
	equal(t, "the portal", visit(link.URL), 200)

	// Its key goes on publishing through another instance for as long as that lets it.
	otherIngest.Key = key.Key
	var publishing sync.WaitGroup
	var refusal error
	publishing.Go(func() {
		for refusal == nil {
			_, refusal = otherIngest.Publish(t.Context(), []byte(`{"type":"t","data":"`+private+`"}`))
		}
	})
	acme.call("DELETE /tenants/acme", nil, nil)
	publishing.Wait()
	equal(t, "the old key", statusOf(refusal), 401)
	equal(t, "the old session", visit(p.Admin.URL+"/portal"), 401)
	equal(t, "the old link", visit(link.URL), 401)
	equal(t, "the tenant", statusOf(p.Admin.Call(t.Context(), "GET", "/tenants/acme", nil, nil)), 404)

	// A new tenant starts at once, with an event ID of the old one and a record that claims to be older than the erasure.
	fresh := acme.listen(settings{}, accept)
	acme.publish("same")
	orders.write(0, `"new"`)
	acme.call("POST /portal-links", nil, &link)
	equal(t, "a new link", visit(link.URL), 200)
	poll(t, "history to be readable", func() bool {
		var seen []delivery
		err := p.Admin.For("acme").Call(t.Context(), "GET", "/deliveries", nil, &seen)
		if len(seen) > 2 || err != nil && statusOf(err) != 503 {
			t.Fatalf("the new tenant sees %v, %v", seen, err)
		}
		return err == nil
	})
	acme.awaitErased()
	check := func(when string) {
		t.Helper()
		p.pass(t, "fanout", orders.topic)
		p.settle(t)
		inOrder(t, "tables with traces "+when, p.traces(t, conn, hooks...))
		inAnyOrder(t, "events "+when, p.query(t, `SELECT concat(tenant, ' ', data) FROM events`), "acme "+fragileData, `acme "new"`, "globex "+fragileData)
		fresh.awaitDeliveries("delivered", 2)
		bystander.awaitDeliveries("delivered", 1)
	}
	check("after the erasure")
	equal(t, "replayed to the new tenant", fresh.replayAll(), 0)
	received := func() (count int) {
		for _, h := range hooks {
			count += len(h.requests())
		}
		return count
	}
	before := received()

	kafkaSettings, err := daemon.Parse[kafka.Settings](p.Variables)
	must(t, err)
	requeued, err := deadletter.Requeue(t.Context(), kafkaSettings, deadletter.Selection{})
	must(t, err)
	equal(t, "requeued dead letters", requeued.Settled, 1)
	check("after requeueing dead letters")

	// Every topic is read again, into a new ClickHouse database.
	must(t, running.Stop())
	p.rewind(t, consumers...)
	p.set("HOOKFLUME_CLICKHOUSE_URL", testenv.ClickHouse(t))
	must(t, stack.Migrate(t.Context(), p.Variables))
	p.history = connect(t, p.Installation).history
	rebuild, err := daemon.Parse[repair.RebuildCommand](p.Variables)
	must(t, err)
	_, err = rebuild.Rebuild(t.Context(), io.Discard)
	must(t, err)
	inOrder(t, "tables with traces after rebuild-history", p.traces(t, conn, hooks...))
	p.Run(t, consumers...)
	p.pass(t, "retrier", p.topics.Retry(tier.Tier{Name: "1s"}))
	check("after reading Kafka again")
	equal(t, "requests to the old endpoints", received(), before)
}

// The first ingest cannot reach ClickHouse, and stops half-way. No fanout or deliverer runs to help.
func TestAnErasureIsFinishedByAnotherInstance(t *testing.T) {
	t.Parallel()
	p := install(t, nil)
	conn, clickHouse := p.postgres(t), p.Variables["HOOKFLUME_CLICKHOUSE_URL"]
	running := p.Run(t, stack.Names()...)
	acme := p.tenant(t, "acme")
	slow := acme.listen(settings{RateLimit: 0.01}, accept)
	acme.publish(numbered(private, 20)...)
	slow.awaitState("backlogged", func(e apiclient.Endpoint) bool { return e.Backlog > 0 })
	acme.call("PUT /tenants/acme", `{"rate_limit":0.01}`, nil)
	acme.publish(numbered(private+"-deferred", 20)...)
	p.pass(t, "fanout", p.topics.Events())
	p.pass(t, "recorder", p.topics.Outcomes())
	must(t, running.Stop())
	// A restore has taken another of its endpoints from Postgres.
	must(t, p.history.Exec(t.Context(), `INSERT INTO delivery_log SELECT * REPLACE (generateUUIDv4() AS endpoint_id) FROM delivery_log LIMIT 1`))
	must(t, p.history.Exec(t.Context(), `CREATE TABLE backup ENGINE = Memory AS SELECT * FROM event_log`))

	p.set("HOOKFLUME_CLICKHOUSE_URL", strings.Replace(clickHouse, "@", "wrong@", 1))
	first := p.Run(t, "ingest")
	erase := tenants.EraseCommand{API: apiclient.AdminSettings{URL: p.Admin.URL, AdminKey: p.Admin.Key}, Tenant: "acme", NoWait: true}
	equal(t, "erasing needs --yes", strings.Contains(fmt.Sprint(erase.Run(t.Context())), "--yes"), true)
	erase.Yes = true
	must(t, erase.Run(t.Context()))
	poll(t, "Postgres to be erased", func() bool {
		var erasure struct {
			Status string
			At     time.Time `json:"postgres_erased_at"`
		}
		acme.call("GET /erasures/acme", nil, &erasure)
		equal(t, "the status", erasure.Status, "erasing")
		return !erasure.At.IsZero()
	})
	inAnyOrder(t, "tables with traces", p.traces(t, conn, slow), "event_log", "delivery_log")
	poll(t, "the metric to show it", func() bool {
		families, err := first.Runtimes[0].Gatherer().Gather()
		must(t, err)
		for _, family := range families {
			if family.GetName() == "hookflume_erasures_unfinished" {
				return family.GetMetric()[0].GetGauge().GetValue() == 1
			}
		}
		return false
	})
	must(t, first.Stop())

	p.set("HOOKFLUME_CLICKHOUSE_URL", clickHouse)
	p.Run(t, "ingest")
	acme.awaitErased()
	inOrder(t, "tables with traces", p.traces(t, conn, slow))

	// Long afterwards, ClickHouse is restored from a backup made before the erasure.
	column(t, conn, `UPDATE erasures SET due_at = NULL RETURNING tenant`)
	must(t, p.history.Exec(t.Context(), `INSERT INTO event_log SELECT * FROM backup`))
	must(t, p.history.Exec(t.Context(), `TRUNCATE TABLE erasures`))
	poll(t, "the restored history to be erased", func() bool { return len(p.traces(t, conn, slow)) == 0 })
}

func TestARequestThatIsOpenDuringAnErasureChangesNothing(t *testing.T) {
	t.Parallel()
	p := install(t, nil)
	p.Run(t, "ingest")
	acme := p.tenant(t, "acme")
	var key struct{ Key string }
	acme.call("POST /keys", `{"tenant":"acme","scopes":["webhooks:manage"]}`, &key)
	// The receiver has the tenant erased before it answers the ping.
	r := unstartedReceiver(t, accept)
	r.server.Config.Handler = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		if err := p.Admin.Call(t.Context(), "DELETE", "/tenants/acme", nil, nil); err != nil {
			t.Error(err)
		}
	})
	r.server.Start()
	_, err := apiclient.Client{URL: p.Admin.URL, Key: key.Key}.CreateEndpoint(t.Context(), settings{URL: r.server.URL})
	equal(t, "the answer", statusOf(err), 401)
	var left []apiclient.Endpoint
	acme.call("GET /webhooks", nil, &left)
	equal(t, "endpoints", len(left), 0)
}
