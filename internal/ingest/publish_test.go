package ingest_test

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

func zipped(t *testing.T, text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, err := w.Write([]byte(text))
	must(t, err)
	must(t, w.Close())
	return b.String()
}

func TestPublish(t *testing.T) {
	t.Parallel()
	s := install(t)
	admin := start(t, s)
	acme, producer := admin.withKey(`{"tenant":"acme","scopes":["events:publish"]}`), admin.withKey(`{}`)
	const data = `{"z":1, "a":9007199254740993,"f":1.10,"h":"<&>"}`
	const own, other, reserved = `{"type":"t","data":` + data + `}`, `{"tenant":"globex","type":"t","data":` + data + `}`, `{"tenant":"_hookflume","type":"t","data":` + data + `}`

	acme.want(403, "POST /events", own+"\n"+other)
	acme.want(400, "POST /events", own+"\n"+`{"data":1}`).mentions("type")
	acme.want(400, "POST /events", "")
	batch := acme.with("Content-Type", "application/cloudevents-batch+json; charset=utf-8")
	batch.want(202, "POST /events", "[ ]").has("ids", "[]")
	batch.with("Idempotency-Key", "none").want(202, "POST /events", "[]").has("ids", "[]")
	batch.want(400, "POST /events", " ")
	acme.want(400, "POST /events", "[]")
	acme.want(413, "POST /events", `{"type":"t","data":"`+strings.Repeat("a", event.MaxSize)+`"}`)
	acme.want(413, "POST /events", strings.Repeat(" ", event.MaxRequestSize+1<<20))
	acme.with("Content-Encoding", "br").want(415, "POST /events", own)
	producer.want(400, "POST /events", own).mentions("tenant")
	producer.want(403, "POST /events", reserved)
	admin.withKey(`{"tenant":"_hookflume","scopes":["events:publish"]}`).want(403, "POST /events", own)

	var ids []string
	for _, a := range []answer{
		acme.with("Idempotency-Key", "mine").want(202, "POST /events", own).has("ids", `["mine"]`),
		acme.want(202, "POST /events", "["+own+","+own+"]"),
		acme.want(202, "POST /events", own+strings.Repeat("\n", 100_000)+own),
		acme.with("Content-Encoding", "gzip").want(202, "POST /events", zipped(t, own)),
		admin.want(202, "POST /events", own),
		admin.want(202, "POST /events", reserved),
		producer.want(202, "POST /events", other),
	} {
		var some []string
		must(t, json.Unmarshal([]byte(a.raw("ids")), &some))
		ids = append(ids, some...)
	}
	written := records(t, s, s.Kafka.Topics().Events())
	tenants := strings.Fields("acme acme acme acme acme acme acme _hookflume globex")
	if len(written) != len(tenants) || len(ids) != len(tenants) {
		t.Fatalf("Kafka has %d events and the answers %d IDs, want %d", len(written), len(ids), len(tenants))
	}
	for i, r := range written {
		e, err := s.Events.FromRecord(r.Key, r.Value, nil)
		must(t, err)
		if e.ID != ids[i] || i > 0 && uuid.Validate(e.ID) != nil || e.Tenant != tenants[i] || string(r.Key) != e.Tenant || string(e.Data) != data || e.Time.IsZero() {
			t.Errorf("event %d, with ID %s, is %s", i, ids[i], r.Value)
		}
	}
}

func TestSchemasAreEnforcedOnEveryCopy(t *testing.T) {
	t.Parallel()
	s := install(t)
	first, second := start(t, s), start(t, s)
	const misfit = `{"type":"upload","data":{"rows":"many"}}`

	first.want(200, "PUT /event-types/upload", `{"schema":{"title":"\u0000","properties":{"rows":{"type":"integer"}}}}`)
	first.want(400, "POST /events", misfit).mentions("rows")
	first.want(202, "POST /events", `[{"type":"upload","data":{"rows":1}},{"type":"unlisted","data":{"rows":"many"}}]`)
	testenv.Eventually(t, "the other copy has the schema", func() bool { return second.do("POST /events", misfit).status == 400 })
	first.want(204, "DELETE /event-types/upload", "")
	first.want(202, "POST /events", misfit)
	first.want(404, "DELETE /event-types/upload", "")
}

func TestPublishingOutlastsTheDatabases(t *testing.T) {
	t.Parallel()
	s := install(t)
	postgresURL, err := url.Parse(s.Postgres.PostgresURL)
	must(t, err)
	toPostgres := newCable(t, postgresURL.Host)
	postgresURL.Host = toPostgres.address()
	s.Postgres.PostgresURL = postgresURL.String()
	admin := start(t, s)
	known, unused := admin.withKey(`{}`), admin.withKey(`{}`)
	const event = `{"tenant":"acme","type":"t","data":1}`
	known.want(202, "POST /events", event)

	one := "/webhooks/" + admin.want(201, "POST /webhooks", newReceiver(t).endpoint("")).text("id")
	admin.want(503, "GET "+one+"/deliveries", "").mentions("ClickHouse")
	admin.want(503, "POST "+one+"/redeliver", "").mentions("ClickHouse")

	toPostgres.cut()
	admin.want(503, "GET /webhooks", "").mentions("Postgres")
	unused.want(503, "POST /events", event)
	known.want(202, "POST /events", event)
	admin.want(202, "POST /events", event)
}

// The broker is the embedded one, because the test must freeze it.
func TestFrozenKafkaGives503(t *testing.T) {
	t.Parallel()
	broker, err := kfake.NewCluster(kfake.NumBrokers(1))
	must(t, err)
	t.Cleanup(broker.Close)
	c, r := start(t, installOn(t, broker.ListenAddrs(), "frozen")), newReceiver(t)
	const event = `{"type":"t","data":1}`
	c.want(202, "POST /events", event)

	thaw := make(chan struct{})
	broker.Control(func(kmsg.Request) (kmsg.Response, error, bool) {
		broker.KeepControl()
		broker.SleepControl(func() { <-thaw })
		return nil, nil, false
	})
	began := time.Now()
	var requests sync.WaitGroup
	requests.Go(func() { c.want(503, "POST /webhooks", r.endpoint("")).mentions("Kafka") })
	// Each of these takes a third of the memory for large bodies while it is read, and must give it back.
	for _, body := range []string{event, zipped(t, event), zipped(t, event), zipped(t, event), zipped(t, event)} {
		requests.Go(func() {
			if a := c.want(503, "POST /events", body); a.header.Get("Retry-After") == "" || !strings.Contains(a.text("message"), "Kafka") {
				t.Errorf("got %s with %v", a.body, a.header)
			}
		})
	}
	requests.Wait()
	if took := time.Since(began); took > 10*time.Second {
		t.Errorf("the answers took %s", took)
	}
	close(thaw)
	testenv.Eventually(t, "publishing resumes", func() bool { return c.do("POST /events", event).status == 202 })
	if saved := c.want(200, "GET /webhooks", "").items(); len(saved) != 0 {
		t.Error("an endpoint was saved without its start")
	}
}
