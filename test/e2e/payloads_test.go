package e2e_test

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// largeData is different for each event.
func largeData(id string) string {
	return fmt.Sprintf(`{"f":1.10,"text":%q}`, strings.Repeat(id+" ", record.MinCarriedBytes/len(id)))
}

func (c *tenant) largeEvent(id string) string {
	return strings.Replace(c.event(id), fragileData, largeData(id), 1)
}

// written returns a topic's records from the given ends to its present ones.
func (p *pipeline) written(t *testing.T, topic string, from kadm.ListedOffsets) (records []*kgo.Record) {
	t.Helper()
	count := int64(0)
	p.ends(t, topic).Each(func(end kadm.ListedOffset) { count += end.Offset - from[topic][end.Partition].Offset })
	reader, err := kgo.NewClient(kgo.SeedBrokers(p.brokers...), kgo.ConsumePartitions(from.KOffsets()))
	must(t, err)
	defer reader.Close()
	for int64(len(records)) < count {
		fetches := reader.PollFetches(t.Context())
		must(t, fetches.Err())
		records = append(records, fetches.Records()...)
	}
	return records
}

func copies(records []*kgo.Record) int {
	return len(slices.DeleteFunc(slices.Clone(records), func(r *kgo.Record) bool { return len(r.Value) < record.MinCarriedBytes }))
}

// awaitCarrying publishes large events until fanout has heard from the deliverers, and returns the last one's ID and records.
func (c *tenant) awaitCarrying(mostCopies int) (id string, records []*kgo.Record) {
	c.t.Helper()
	poll(c.t, "a payload to be written once for each deliverer", func() bool {
		before := c.ends(c.t, c.topics.Deliveries())
		id += "x"
		c.call("POST /events", c.largeEvent(id), nil)
		c.pass(c.t, "fanout", c.topics.Events())
		records = c.written(c.t, c.topics.Deliveries(), before)
		return copies(records) <= mostCopies
	})
	return id, records
}

func (h *hook) hasLarge(r request) {
	h.t.Helper()
	if !bytes.Contains(r.body, []byte(largeData(r.eventID()))) || !r.stripeAccepts(h.Secret) {
		h.t.Errorf("%s came with another payload or a wrong signature: %.200s", r, r.body)
	}
}

func TestLargePayloadsKeepTheirBytesAndTheirOrder(t *testing.T) {
	t.Parallel()
	p := start(t, nil)
	p.Run(t, "deliverer")
	p.awaitInstances(t, "deliverer", 2)
	c := p.tenant(t, "large")
	var hooks []*hook
	for range 5 {
		hooks = append(hooks, c.listen(settings{Ordered: true}, accept))
	}
	flaky := func(w http.ResponseWriter, r request) {
		if r.String() == "evt0/1" {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}
	retried := []*hook{c.listen(settings{}, flaky), c.listen(settings{}, flaky), c.listen(settings{}, flaky)}
	c.awaitCarrying(2)

	ids := numbered("evt", 10)
	var events []string
	for i, id := range ids {
		events = append(events, []func(string) string{c.largeEvent, c.event}[i%2](id))
	}
	c.call("POST /events", strings.Join(events, "\n"), nil)
	for _, h := range hooks {
		h.awaitEvent("evt9")
		got := h.requests()
		got = got[len(got)-len(ids):]
		inOrder(t, "an ordered endpoint's events", each(got, request.eventID), ids...)
		for i := 0; i < len(got); i += 2 {
			h.hasLarge(got[i])
		}
	}
	for _, h := range retried {
		h.hasLarge(h.awaitOne("a retry", func(r request) bool { return r.String() == "evt0/2" }))
	}
}

func TestAPayloadThatWentToAnEarlierOwnerIsFetched(t *testing.T) {
	t.Parallel()
	p := install(t, daemon.Variables{"HOOKFLUME_PARTITIONS": "1"})
	p.Run(t, "ingest", "fanout")
	deliverer, c := p.Run(t, "deliverer"), p.tenant(t, "moved")
	r := newReceiver(t, accept)
	c.register(settings{}, r)
	c.register(settings{}, r)
	id, records := c.awaitCarrying(1)
	var second kadm.Offsets
	second.AddOffset(p.topics.Deliveries(), 0, records[1].Offset, -1)
	restartAtSecond := func(before *stack.Stack, meanwhile func()) *stack.Stack {
		p.pass(t, "deliverer", p.topics.Deliveries())
		must(t, before.Stop())
		must(t, p.admin.CommitAllOffsets(t.Context(), p.topics.Group("deliverer"), second))
		meanwhile()
		return p.Run(t, "deliverer")
	}

	sent := 2 * len(id)
	deliverer = restartAtSecond(deliverer, func() {})
	again := r.await(sent + 1)[sent]
	if again.eventID() != id || !bytes.Contains(again.body, []byte(largeData(id))) {
		t.Errorf("the new owner sent %s: %.200s", again, again.body)
	}

	dead := p.ends(t, p.topics.Dead())
	restartAtSecond(deliverer, func() {
		_, err := p.admin.DeleteRecords(t.Context(), second)
		must(t, err)
	})
	c.publish("after")
	r.awaitEvent("after")
	letters := p.written(t, p.topics.Dead(), dead)
	if len(letters) != 1 || !slices.ContainsFunc(letters[0].Headers, func(h kgo.RecordHeader) bool { return bytes.Contains(h.Value, []byte("hookflume repair")) }) {
		t.Errorf("a delivery whose payload is gone left the dead letters %v", letters)
	}

	// Where Kafka has lost a partition's last records, a fetch of the first of them is empty, and no error.
	dead, end := p.ends(t, p.topics.Dead()), p.ends(t, p.topics.Deliveries())[p.topics.Deliveries()][0].Offset
	orphan := &kgo.Record{Topic: p.topics.Deliveries(), Key: records[1].Key, Value: record.WithCarrier(bytes.Clone(records[1].Value), 0, end+1)}
	must(t, p.kafka.ProduceSync(t.Context(), orphan).FirstErr())
	poll(t, "a delivery whose payload is beyond the partition's end to die", func() bool { return len(p.written(t, p.topics.Dead(), dead)) == 1 })
}
