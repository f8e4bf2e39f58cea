package ingest_test

import (
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/fanout"
	"github.com/hookflume/hookflume/internal/ingest"
	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/recorder"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/migrate"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// No deliverer runs, so a delivery stays pending until its endpoint is disabled or the test writes an outcome.
func TestHistoryAndRecovery(t *testing.T) {
	t.Parallel()
	s := install(t)
	s.History.ClickHouseURL = testenv.ClickHouse(t)
	m := daemon.Defaults[migrate.Settings]()
	m.Kafka, m.Postgres, m.History, m.Partitions, m.Tiers.RetryTiers = s.Kafka, s.Postgres, s.History, 1, m.Tiers.RetryTiers[:1]
	must(t, migrate.Run(t.Context(), m, io.Discard))
	f, rec := daemon.Defaults[fanout.Settings](), daemon.Defaults[recorder.Settings]()
	f.Kafka, f.Postgres, rec.Kafka, rec.History = s.Kafka, s.Postgres, s.Kafka, s.History
	runStage(t, "fanout", fanout.Run, f)
	runStage(t, "recorder", recorder.Run, rec)
	c, r, topics, producer := start(t, s), newReceiver(t), s.Kafka.Topics(), kafkaClient(t, s)

	id := uuid.MustParse(c.want(201, "POST /webhooks", r.endpoint("", `"events":["up.*"]`, `"filter":"data.n > 0"`)).text("id"))
	one, since := "/webhooks/"+id.String(), `{"since":"2020-01-01T00:00:00Z"}`
	deliveryOf := func(eventID string) string { return event.DeliveryID("acme", eventID, id).String() }
	const data = `{"z":1.10,"n":9007199254740993,"h":"<&>"}`
	publish := func(ids ...string) {
		var lines strings.Builder
		for _, id := range ids {
			fmt.Fprintf(&lines, `{"id":%q,"type":"up.load","data":%s}`+"\n", id, data)
		}
		c.want(202, "POST /events", lines.String()+`{"type":"up.load","data":{"n":0}}`+"\n"+`{"type":"down","data":{"n":1}}`)
	}
	// queued takes deliveries off their topic as a deliverer that reports no load does: by committing alone.
	queued := func(count int64) (all []*record.Delivery) {
		admin := kadm.NewClient(producer)
		testenv.Eventually(t, "the deliveries to be queued", func() bool {
			ends, err := admin.ListEndOffsets(t.Context(), topics.Deliveries())
			return err == nil && admin.CommitAllOffsets(t.Context(), topics.Group("deliverer"), ends.Offsets()) == nil &&
				ends[topics.Deliveries()][0].Offset >= count
		})
		for _, r := range records(t, s, topics.Deliveries()) {
			d, err := record.DecodeDelivery(r.Value)
			must(t, err)
			all = append(all, d)
		}
		return all
	}
	report := func(p *record.Progress) {
		outcome, err := kafka.OutcomeRecord(topics.Outcomes(), p.Outcome())
		must(t, err)
		must(t, producer.ProduceSync(t.Context(), outcome).FirstErr())
	}

	publish("a", "b", "c")
	c.want(202, "POST "+one+"/replay", since).has("queued", "0")
	delivered := queued(3)[0]
	delivered.Attempts, delivered.Last = 1, &record.LastAttempt{At: time.Now().UnixMicro(), StatusCode: 200}
	success := delivered.Progress(record.Status_STATUS_DELIVERED)
	success.Attempt = &record.Attempt{DurationMicros: 7000, ResponseBody: []byte("\x1f\x8b\x00\xff")}
	report(success)
	expired := &record.Delivery{EndpointId: id[:], Id: new(uuid.MustParse(deliveryOf("expired")))[:], Event: &record.Event{
		Tenant: "acme", Id: "expired", Type: "up.old", PublishedAt: time.Now().Add(-time.Hour).UnixMicro(),
	}}
	report(expired.Progress(record.Status_STATUS_EXHAUSTED))

	c.want(200, "PATCH "+one, `{"is_active":false}`)
	missed := make([]string, 2100) // more than one page
	for i := range missed {
		missed[i] = fmt.Sprintf("missed-%d", i)
	}
	publish(missed...)
	c.want(200, "PATCH "+one, `{"is_active":true}`)
	c.want(202, "POST "+one+"/redeliver", "").has("queued", "2", "expired", "1")
	var twice sync.WaitGroup
	for range 2 {
		twice.Go(func() { c.want(202, "POST "+one+"/replay", since) })
	}
	twice.Wait()
	var recovered []string
	for _, d := range queued(3 + 2 + int64(len(missed)))[3:] {
		recovered = append(recovered, d.Event.Id)
		if uuid.UUID(d.Id).String() != deliveryOf(d.Event.Id) || d.Epoch != 1 || d.Ladder == 0 || d.ConfigVersion == 0 || d.Attempts != 0 || string(d.Event.Data) != data {
			t.Fatalf("queued %v", d)
		}
	}
	if !slices.Equal(recovered, append([]string{"b", "c"}, missed...)) {
		t.Errorf("recovered %d deliveries, want each of %d once and in order: %.200s", len(recovered), 2+len(missed), fmt.Sprint(recovered))
	}

	c.want(200, "GET /deliveries/"+deliveryOf("a"), "").
		has("status", `"delivered"`, "payload", data, "attempt_count", "1", "last_response_status", "200", "next_retry_at", "null", "webhook_endpoint_id", `"`+id.String()+`"`)
	c.want(200, "GET /deliveries/"+deliveryOf("expired"), "").has("payload", "null", "payload_expired", "true")
	c.want(200, "GET /deliveries/"+deliveryOf("a")+"/attempts", "").items()[0].has("attempt", "1", "duration_ms", "7", "outcome", `"delivered"`, "error", "null")
	c.want(400, "GET /deliveries/"+deliveryOf("a")+"/attempts?cursor=x", "").mentions("cursor")
	halfAnHourAgo := time.Now().Add(-30 * time.Minute).In(time.FixedZone("", 3600)).Format(time.RFC3339)
	for query, want := range map[string][]string{
		"status=delivered":                         {"a"},
		"status=exhausted":                         {"expired"},
		"status=in_flight":                         nil,
		"status=pending&event_id=b":                {"b"},
		"event_type=up.old":                        {"expired"},
		"event_id=" + url.QueryEscape(`'\`):        nil,
		"until=" + halfAnHourAgo:                   {"expired"},
		"event_type=up.old&since=" + halfAnHourAgo: nil,
		"event_id=a&since=0000-01-01T00:00:00Z&until=9999-12-31T23:59:59Z": {"a"},
	} {
		if got := c.follow(one+"/deliveries?"+query, "event_id"); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", query, got, want)
		}
		if got := c.follow("/deliveries?"+query, "event_id"); !slices.Equal(got, want) {
			t.Errorf("%s, of all endpoints: got %v, want %v", query, got, want)
		}
	}
	if pending := c.follow(one+"/deliveries?status=pending&limit=100", "id"); len(pending) != len(recovered) {
		t.Errorf("%d are pending, want %d", len(pending), len(recovered))
	}

	lookUpEvents(t, c, deliveryOf("a"), data)

	other := "/webhooks/" + c.want(201, "POST /webhooks", r.endpoint("")).text("id")
	c.want(404, "POST "+other+"/redeliver", `{"delivery_id":"`+deliveryOf("a")+`"}`)
	c.want(404, "POST "+one+"/redeliver", `{"delivery_id":"`+uuid.NewString()+`"}`)
	c.want(410, "POST "+one+"/redeliver", `{"delivery_id":"`+deliveryOf("expired")+`"}`).has("error", `"payload_expired"`)
	publish("fresh")
	for _, eventID := range []string{"fresh", "a"} {
		c.want(202, "POST "+one+"/redeliver", `{"delivery_id":"`+deliveryOf(eventID)+`"}`).has("queued", "1")
	}

	walkRoutes(t, c, id.String(), deliveryOf("a"), "a")

	// The other endpoint has the three events published with "fresh" pending, and misses three more.
	c.want(200, "PATCH "+other, `{"is_active":false}`)
	service, otherID := newService(t, s), uuid.MustParse(strings.TrimPrefix(other, "/webhooks/"))
	publish("late")
	byID, err := service.EndpointsByID(t.Context(), []uuid.UUID{id, otherID, uuid.New()})
	must(t, err)
	if len(byID) != 2 || byID[id].State() != manage.Healthy || byID[otherID].State() != manage.Disabled {
		t.Errorf("endpoints by ID: %v", byID)
	}
	for _, want := range []int{6, 0} {
		if done, err := service.EnableAndRecover(t.Context(), "acme", otherID); err != nil || done.Queued != want {
			t.Errorf("enable and recover: %+v, %v; want %d queued", done, err, want)
		}
	}
}

// newService is for the operations that have no route.
func newService(t *testing.T, s ingest.Settings) *manage.Service {
	t.Helper()
	topics := s.Kafka.Topics()
	parts := manage.Parts{
		Runtime: daemon.NewRuntime("manage", zerolog.Nop()), Store: openStore(t, s), Kafka: kafkaClient(t, s),
		Topics: topics, Sources: s.Sources.Sources(topics),
	}
	var err error
	parts.Keyring, err = parts.Store.Keyring(t.Context(), s.Keys)
	must(t, err)
	parts.History, err = history.Open(s.History.ClickHouseURL)
	must(t, err)
	t.Cleanup(func() { parts.History.Close() })
	service, err := manage.New(t.Context(), s.Access, parts)
	must(t, err)
	return service
}
