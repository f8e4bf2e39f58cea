package e2e_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/status"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

var orderMapping = source.Spec{Tenant: "value.account_id", Type: "'order.' + value.event_type", ID: "value.id", Data: "value.order"}

// feed is a topic of a tenant's own services.
type feed struct {
	*tenant
	topic  string
	writer *kgo.Client
}

func (c *tenant) feed(name string, partitions int32) *feed {
	c.t.Helper()
	f := &feed{tenant: c, topic: c.Variables["HOOKFLUME_TOPIC_PREFIX"] + "." + name}
	f.create(partitions)
	return f
}

func (f *feed) create(partitions int32) {
	f.t.Helper()
	poll(f.t, "the topic to be created", func() bool {
		_, err := f.admin.CreateTopic(f.t.Context(), partitions, 1, nil, f.topic)
		return err == nil
	})
	f.connect(int(partitions))
}

// connect makes a writer that knows the topic as it is now.
func (f *feed) connect(partitions int) {
	f.t.Helper()
	testenv.Eventually(f.t, "every partition to have a leader", func() bool {
		f.kafka.PurgeTopicsFromClient(f.topic)
		ends, err := f.admin.ListEndOffsets(f.t.Context(), f.topic)
		return err == nil && ends.Error() == nil && len(ends[f.topic]) == partitions
	})
	writer, err := kgo.NewClient(kgo.SeedBrokers(f.brokers...), kgo.RecordPartitioner(kgo.ManualPartitioner()))
	must(f.t, err)
	f.t.Cleanup(writer.Close)
	f.writer = writer
}

func (f *feed) put(mapping source.Spec) {
	f.t.Helper()
	f.call("PUT /sources/"+f.topic, mapping, nil)
}

func (f *feed) order(id string) string {
	return fmt.Sprintf(`{"event_type":"paid","account_id":%q,"id":%q,"internal":"secret","order":%s}`, f.name, id, fragileData)
}

// write makes a tombstone of an empty value. Its records claim to be a day old, which must decide nothing.
func (f *feed) write(partition int32, values ...string) {
	f.t.Helper()
	var records []*kgo.Record
	for _, value := range values {
		r := &kgo.Record{Topic: f.topic, Partition: partition, Key: []byte("k"), Timestamp: time.Now().Add(-24 * time.Hour)}
		if value != "" {
			r.Value = []byte(value)
		}
		records = append(records, r)
	}
	must(f.t, f.writer.ProduceSync(f.t.Context(), records...).FirstErr())
}

func (f *feed) orders(partition int32, ids ...string) {
	f.t.Helper()
	f.write(partition, each(ids, f.order)...)
}

// exactly checks that these events came, and that no other is on its way.
func (f *feed) exactly(h *hook, ids ...string) {
	f.t.Helper()
	h.await(len(ids))
	f.pass(f.t, "fanout", f.topic)
	f.settle(f.t)
	inAnyOrder(f.t, "events", h.eventIDs(), ids...)
}

func (f *feed) awaitGivenUp() {
	f.t.Helper()
	poll(f.t, "fanout to give the topic up", func() bool {
		groups, err := f.admin.DescribeGroups(f.t.Context(), f.topics.Group("fanout"))
		_, assigned := groups.AssignedPartitions()[f.topic]
		return err == nil && groups[f.topics.Group("fanout")].State == "Stable" && !assigned
	})
}

func (p *pipeline) kafkaSettings(t *testing.T) kafka.Settings {
	s, err := daemon.Parse[kafka.Settings](p.Variables)
	must(t, err)
	return s
}

func (f *feed) letters() []deadletter.Letter {
	all, err := deadletter.Latest(f.t.Context(), f.kafkaSettings(f.t), 100)
	must(f.t, err)
	return slices.DeleteFunc(all, func(l deadletter.Letter) bool { return l.Topic != f.topic })
}

// lag is what `hookflume status` counts for the topic.
func (f *feed) lag() (lag int64) {
	f.t.Helper()
	store, err := postgres.Open(postgres.Settings{PostgresURL: f.Variables["HOOKFLUME_POSTGRES_URL"]})
	must(f.t, err)
	defer store.Close()
	report, err := status.Read(f.t.Context(), f.kafkaSettings(f.t), kafka.SourceSettings{}, store)
	must(f.t, err)
	equal(f.t, "records lost", report.Stages[0].Lost, 0)
	for _, p := range report.Stages[0].Partitions {
		if p.Topic == f.topic {
			lag += p.Lag
		}
	}
	return lag
}

func TestSources(t *testing.T) {
	t.Parallel()
	p := start(t, nil)
	p.Run(t, "fanout")
	p.awaitInstances(t, "fanout", 2)
	p.share(t, map[string]func(*testing.T, *tenant){
		"domain events":           domainEvents,
		"other shapes":            otherShapes,
		"partitions and deletion": partitionsAndDeletion,
		"a topic created again":   topicCreatedAgain,
		"requeue after a fix":     requeueAfterAFix,
		"deferred and deleted":    deferredAndDeleted,
		"preview":                 previewOfASource,
		"refusals":                refusedSources,
	})
}

func domainEvents(t *testing.T, c *tenant) {
	f, h := c.feed("orders", 1), c.listen(settings{Ordered: true}, accept)
	f.orders(0, "before")
	mapping := orderMapping
	mapping.When = "value.event_type != 'audited'"
	f.put(mapping)
	ids := numbered("order-", 20)
	f.orders(0, ids...)
	f.write(0, "", `{"event_type":"audited"}`, f.order("order-0"), f.order("last"))
	f.exactly(h, append(ids, "last")...)
	inOrder(t, "events", h.eventIDs(), append(ids, "last")...)
	r := h.awaitEvent("last")
	equal(t, "the event", r.event.Type+" "+string(r.event.Data), "order.paid "+fragileData)
	equal(t, "the signature verifies", r.stripeAccepts(h.Secret), true)
	equal(t, "dead letters", len(f.letters()), 0)
}

func otherShapes(_ *testing.T, c *tenant) {
	changes, capitals, h := c.feed("changes", 1), c.feed("capitals", 1), c.listen(settings{}, accept)
	changes.put(source.Spec{Tenant: "value.after.account", Type: "value.source.table + '.' + value.op", ID: "value.after.id", Data: "value.after"})
	capitals.put(source.Spec{Tenant: "value.Tenant", Type: "value.Type", ID: "value.Data.id", Data: "value.Data"})
	changes.write(0, `{"schema":{"type":"struct","optional":false},"payload":{"before":null,"after":{"id":1,"account":"`+c.name+`"},"source":{"table":"t"},"op":"c"}}`)
	capitals.write(0, `{"Tenant":"`+c.name+`","Type":"a","Data":{"id":2}}`)
	changes.exactly(h, "1", "2")
}

func partitionsAndDeletion(t *testing.T, c *tenant) {
	f, h := c.feed("growing", 2), c.listen(settings{}, accept)
	f.put(orderMapping)
	f.orders(1, "first")
	h.awaitEvent("first")
	_, err := c.admin.CreatePartitions(t.Context(), 1, f.topic)
	must(t, err)
	f.connect(3)
	f.orders(2, "on a new partition")
	f.exactly(h, "first", "on a new partition")

	c.call("DELETE /sources/"+f.topic, nil, nil)
	f.orders(1, "while deleted")
	f.awaitGivenUp()
	f.put(orderMapping)
	f.orders(1, "again")
	f.exactly(h, "first", "on a new partition", "again")
	equal(t, "dead letters", len(f.letters()), 0)
}

func topicCreatedAgain(t *testing.T, c *tenant) {
	f, h := c.feed("reborn", 1), c.listen(settings{}, accept)
	f.orders(0, numbered("before-", 5)...)
	f.put(orderMapping)
	f.orders(0, "old")
	f.exactly(h, "old")
	_, err := c.admin.DeleteTopic(t.Context(), f.topic)
	must(t, err)
	// Nothing else may suffer from a source without a topic.
	meanwhile := c.listen(settings{}, accept)
	equal(t, "lag", f.lag(), 0)
	f.create(1)
	f.orders(0, "new")
	f.exactly(h, "old", "new")
	f.exactly(meanwhile, "new")
}

func deferredAndDeleted(t *testing.T, c *tenant) {
	c.call("PUT /tenants/"+c.name, `{"rate_limit":1}`, nil)
	f, h := c.feed("deferred", 1), c.listen(settings{}, accept)
	f.put(orderMapping)
	ids := numbered("order-", 200)
	f.orders(0, ids...)
	f.pass(t, "fanout", f.topic)
	c.call("DELETE /sources/"+f.topic, nil, nil)
	later := c.listen(settings{}, accept)
	f.awaitGivenUp()
	if got := len(h.requests()); got >= len(ids)/2 {
		t.Fatalf("%d events have come already, so the tenant's limit did not hold them back", got)
	}
	c.call("PUT /tenants/"+c.name, `{"rate_limit":null}`, nil)
	f.exactly(h, ids...)
	f.exactly(later)
}

func requeueAfterAFix(t *testing.T, c *tenant) {
	f, h := c.feed("mended", 1), c.listen(settings{}, accept)
	wrong := orderMapping
	wrong.Tenant = "value.account"
	f.put(wrong)
	f.orders(0, "rescued")
	poll(t, "a dead letter", func() bool { return len(f.letters()) == 1 })
	letter := f.letters()[0]
	equal(t, "the reason", letter.Reason, "tenant (value.account): no such key: account")

	f.put(orderMapping)
	_, err := deadletter.Requeue(t.Context(), c.kafkaSettings(t), deadletter.Selection{IDs: []string{letter.ID}})
	must(t, err)
	f.exactly(h, "rescued")
	equal(t, "the data", string(h.awaitEvent("rescued").event.Data), fragileData)
	equal(t, "records on the source's topic", len(c.records(t, f.topic)), 1)
}

type previewed struct {
	Key, Value, Event json.RawMessage
	Skipped, Error    string
}

func previewOfASource(t *testing.T, c *tenant) {
	f, h := c.feed("previewed", 2), c.listen(settings{}, accept)
	preview := func(mapping any) (records []previewed) {
		c.call("POST /sources/"+f.topic+"/preview?limit=4", mapping, &records)
		return records
	}
	equal(t, "records of an empty topic", len(preview(orderMapping)), 0)
	f.write(1, f.order("too old"), f.order("good"), "", `{"id":1}`, "\xff\x00")
	records := preview(orderMapping)
	inOrder(t, "values", each(records, func(p previewed) string { return string(p.Value) }), "\"\ufffd\\u0000\"", `{"id":1}`, "null", f.order("good"))
	equal(t, "binary is an error", strings.HasPrefix(records[0].Error, "the record's value: "), true)
	equal(t, "the error", records[1].Error, "tenant (value.account_id): no such key: account_id")
	equal(t, "the tombstone", records[2].Skipped, "the record is a tombstone")
	equal(t, "the event", strings.HasSuffix(string(records[3].Event), `"key":"k","data":`+fragileData+"}"), true)

	equal(t, "the event without a mapping", string(preview(nil)[3].Event), "null")
	f.put(orderMapping)
	equal(t, "the event by the stored mapping", string(preview(nil)[3].Event), string(records[3].Event))
	f.exactly(h)
}

func refusedSources(t *testing.T, c *tenant) {
	f, valid := c.feed("refused", 1), `{"tenant":"key","type":"topic","data":"value"}`
	for want, request := range map[string][2]string{
		"type is not valid at line 1, column 7": {f.topic, `{"tenant":"key","type":"'a' + ","data":"value"}`},
		"data is required":                      {f.topic, `{"tenant":"key","type":"topic"}`},
		"needs a schema registry":               {f.topic, `{"tenant":"key","type":"topic","data":"value","format":"avro"}`},
		"tenat":                                 {f.topic, `{"tenat":"key"}`},
		"does not exist":                        {f.topic + "-not", valid},
		"letters, digits":                       {"a%20b", valid},
		c.topics.Events() + " is one of":        {c.topics.Events(), valid},
		c.topics.Dead() + " is one of":          {c.topics.Dead(), valid},
	} {
		err := c.Admin.Call(t.Context(), http.MethodPut, "/sources/"+request[0], request[1], nil)
		if refusal, ok := errors.AsType[*apiclient.Error](err); !ok || refusal.Status != 400 || !strings.Contains(refusal.Message, want) {
			t.Errorf("got %v; want a 400 with %q", err, want)
		}
	}
	err := c.Admin.Call(t.Context(), http.MethodGet, "/sources/"+f.topic, nil, nil)
	equal(t, "nothing was stored", strings.Contains(fmt.Sprint(err), "404"), true)
}

func TestASourceWhileFanoutIsDown(t *testing.T) {
	t.Parallel()
	p := install(t, nil)
	p.Run(t, "ingest", "deliverer", "recorder")
	c := p.tenant(t, "acme")
	f, early := c.feed("orders", 1), c.listen(settings{}, accept)
	f.orders(0, numbered("before-", 5)...)
	f.put(orderMapping)
	f.orders(0, "first")
	late := c.listen(settings{}, accept)
	f.put(orderMapping) // which must not move the start
	f.orders(0, "second")
	equal(t, "lag", f.lag(), 2)

	// The replay is asked for while history lacks the event, and so has to wait for fanout.
	queued := make(chan error, 1)
	go func() {
		for {
			err := c.Admin.For(c.name).Call(t.Context(), http.MethodPost, "/webhooks/"+late.ID+"/replay", `{"since":"2020-01-01T00:00:00Z"}`, nil)
			if refusal, ok := errors.AsType[*apiclient.Error](err); !ok || refusal.Status != http.StatusServiceUnavailable {
				queued <- err
				return
			}
		}
	}()
	p.Run(t, "fanout", "retrier")
	must(t, <-queued)
	f.exactly(early, "first", "second")
	late.awaitEvent("first")
	inOrder(t, "the late endpoint's events", slices.Compact(slices.Sorted(slices.Values(late.eventIDs()))), "first", "second")
	poll(t, "fanout to commit what it has read", func() bool { return f.lag() == 0 })
}

func TestASourceDoesNotBackfillAnEndpoint(t *testing.T) {
	t.Parallel()
	p := install(t, nil)
	c := p.tenant(t, "acme")
	named, mapped := c.feed("named", 1), c.feed("mapped", 1)
	p.set("HOOKFLUME_SOURCE_TOPICS", named.topic)
	p.Run(t, "ingest")
	early := c.listen(settings{}, accept)
	mapped.put(orderMapping)
	mapped.orders(0, "first")
	// A topic of the settings that gets a mapping goes on from where fanout is.
	named.orders(0, "unread")
	named.put(orderMapping)
	late := c.listen(settings{}, accept)
	mapped.orders(0, "second")

	running := p.Run(t, "fanout")
	p.Run(t, "deliverer", "retrier", "recorder")
	mapped.exactly(early, "first", "unread", "second")
	mapped.exactly(late, "second")
	mapped.write(0, "", "")
	mapped.pass(t, "fanout", mapped.topic)
	families, err := running.Runtimes[0].Gatherer().Gather()
	must(t, err)
	var counts []string
	for _, family := range families {
		for _, m := range family.GetMetric() {
			if labels := m.GetLabel(); family.GetName() == "hookflume_source_records_total" && labels[2].GetValue() == mapped.topic {
				counts = append(counts, fmt.Sprint(labels[0].GetValue(), " ", m.GetCounter().GetValue()))
			}
		}
	}
	inOrder(t, "the source's records", counts, "dead_letter 0", "event 2", "skipped 0", "tombstone 2")
}
