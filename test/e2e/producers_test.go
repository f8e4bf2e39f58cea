package e2e_test

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

const traceparent = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"

func TestProducers(t *testing.T) {
	t.Parallel()
	p := install(t, daemon.Variables{"HOOKFLUME_TENANT_FROM_KEY": "true"})
	outbox := p.Variables["HOOKFLUME_TOPIC_PREFIX"] + ".outbox"
	_, err := p.admin.CreateTopic(t.Context(), 2, 1, nil, outbox)
	must(t, err)
	p.ends(t, outbox)
	p.set("HOOKFLUME_SOURCE_TOPICS", outbox)
	p.Run(t, stack.Names()...)
	p.share(t, map[string]func(*testing.T, *tenant){
		"Java":              javaWithAnAbortedTransaction,
		"kcat codecs":       librdkafkaWithEveryCodec,
		"kcat headers":      librdkafkaWithHeaders,
		"CloudEvents":       cloudEventsSDK,
		"dead letters":      deadLettersKeepTheRecordAndHoldNothingUp,
		"filter":            aFilterNarrowsSubscriptions,
		"trace context":     traceContextReachesEveryAttempt,
		"events with no ID": equalEventsWithoutIDsAreDistinct,
		"further topic": func(t *testing.T, c *tenant) {
			c.produce(&kgo.Record{Topic: outbox, Value: []byte(c.event("too-early"))})
			h := c.listen(settings{}, accept)
			c.produce(&kgo.Record{Topic: outbox, Value: []byte(c.event("from-outbox"))})
			c.publish("from-api")
			intact(t, h, "from-outbox", "from-api")
		},
		"wrong clocks": func(t *testing.T, c *tenant) { aProducersClockLosesNoEvent(t, c, outbox) },
	})
}

func deadLettersKeepTheRecordAndHoldNothingUp(t *testing.T, c *tenant) {
	const registryPrefix = "\x00\x00\x00\x00\x2a"
	h := c.listen(settings{}, accept)
	c.call("PUT /event-types/strict.type", `{"schema":{"properties":{"rows":{"type":"integer"}}}}`, nil)
	bad := []struct{ value, reason string }{
		{"hello", "JSON"},
		{`{"type":"upload.completed","data":1}`, `"tenant" is missing`},
		{registryPrefix + "\x08acme\x02\x18", "Avro"},
		{`{"tenant":"` + c.name + `","type":"strict.type","data":{"rows":"twelve"}}`, "/data/rows"},
		{strings.Replace(c.event("huge"), fragileData, `"`+strings.Repeat("x", 600<<10)+`"`, 1), "512 KiB"},
	}
	var records []*kgo.Record
	for _, b := range bad {
		records = append(records, &kgo.Record{Value: []byte(b.value), Headers: []kgo.RecordHeader{{Key: "origin", Value: []byte("billing")}}})
	}
	tombstone := &kgo.Record{}
	c.produce(append(records, tombstone, &kgo.Record{Value: []byte(registryPrefix + c.event("prefixed"))}, &kgo.Record{Value: []byte(c.event("behind"))})...)
	intact(t, h, "prefixed", "behind")

	dead := slices.DeleteFunc(c.records(t, c.topics.Dead()), func(r *kgo.Record) bool { return string(r.Key) != c.name })
	if len(dead) != len(bad) {
		t.Fatalf("%d dead letters, want %d", len(dead), len(bad))
	}
	for i, r := range dead {
		headers := each(r.Headers, func(h kgo.RecordHeader) string { return h.Key + "=" + string(h.Value) })
		equal(t, "whether the value is kept", string(r.Value) == bad[i].value, true)
		if !strings.HasPrefix(headers[1], "hookflume-reason=") || !strings.Contains(headers[1], bad[i].reason) {
			t.Errorf("%q does not say %q", headers[1], bad[i].reason)
		}
		inOrder(t, "the other headers", slices.Delete(headers, 1, 2), "origin=billing", "hookflume-topic="+c.topics.Events(),
			fmt.Sprint("hookflume-partition=", records[i].Partition), fmt.Sprint("hookflume-offset=", records[i].Offset))
	}
}

func aFilterNarrowsSubscriptions(t *testing.T, c *tenant) {
	h := c.listen(settings{Filter: "data.rows > 10"}, accept)
	publish := func(id, data string) { c.call("POST /events", strings.Replace(c.event(id), fragileData, data, 1), nil) }
	publish("few", `{"rows":10}`)
	publish("none", `{}`)
	publish("many", `{"rows":11}`)
	c.settle(t)
	inOrder(t, "events", h.eventIDs(), "many")
	h.patch(`{"filter":"data.rows <= 10"}`)
	publish("few-again", `{"rows":1}`)
	publish("many-again", `{"rows":99}`)
	c.settle(t)
	inOrder(t, "events after a change of filter", h.eventIDs(), "many", "few-again")
}

func traceContextReachesEveryAttempt(t *testing.T, c *tenant) {
	h := c.listen(settings{}, failOnce)
	c.produce(&kgo.Record{Value: []byte(c.event("evt")), Headers: []kgo.RecordHeader{
		{Key: "traceparent", Value: []byte(traceparent)}, {Key: "tracestate", Value: []byte("vendor=1")},
	}})
	h.requeue("redeliver", `{"delivery_id":"`+h.awaitDeliveries("delivered", 1)[0].ID+`"}`)
	c.call("POST /events", `{"type":"t","data":1,"traceparent":"`+traceparent+`","tracestate":"vendor=1"}`, nil)
	for _, r := range h.await(4) {
		equal(t, "traceparent", r.header.Get("Traceparent"), traceparent)
		equal(t, "tracestate", r.header.Get("Tracestate"), "vendor=1")
	}
}

func equalEventsWithoutIDsAreDistinct(t *testing.T, c *tenant) {
	h, value := c.listen(settings{}, accept), []byte(`{"tenant":"`+c.name+`","type":"t","data":1}`)
	c.produce(&kgo.Record{Value: value}, &kgo.Record{Value: value})
	if got := h.await(2); got[0].eventID() == got[1].eventID() || got[0].deliveryID() == got[1].deliveryID() {
		t.Errorf("both have the ID %s", got[0].eventID())
	}
}

// The events topic takes the broker's time. A further topic may keep the producer's, and history then goes by that.
func aProducersClockLosesNoEvent(t *testing.T, c *tenant, furtherTopic string) {
	h := c.listen(settings{}, always(http.StatusNotFound))
	write := func(topic, id string, skew time.Duration) {
		c.produce(&kgo.Record{Topic: topic, Value: []byte(c.event(id)), Timestamp: time.Now().Add(skew)})
	}
	write(c.topics.Events(), "past-retention", -400*24*time.Hour)
	write(c.topics.Events(), "ahead", 30*time.Minute)
	write(furtherTopic, "further-behind", -24*time.Hour)
	write(furtherTopic, "further-ahead", 30*time.Minute)
	intact(t, h, "past-retention", "ahead", "further-behind", "further-ahead")
	h.awaitDeliveries("exhausted", 4)
	lastMinutes := `{"since":"` + time.Now().Add(-10*time.Minute).Format(time.RFC3339) + `"}`
	equal(t, "queued by a replay of the last minutes", h.requeue("replay", lastMinutes), 2)
	inAnyOrder(t, "replayed", each(h.await(6)[4:], request.eventID), "past-retention", "ahead")
}

func TestPublishingIsIdempotent(t *testing.T) {
	t.Parallel()
	p := install(t, daemon.Variables{"HOOKFLUME_PARTITIONS": "4"})
	p.Run(t, "ingest", "deliverer", "retrier", "recorder")
	acme, globex := p.tenant(t, "acme"), p.tenant(t, "globex")
	acme.publish("before-the-endpoint") // which fanout reads only once the endpoint is there
	h, other := acme.listen(settings{}, accept), globex.listen(settings{}, accept)

	// Each round repeats all earlier IDs with other data, and adds new ones. Keys spread them over the partitions.
	var ids []string
	round := func(name string) {
		var lines []string
		repeats := len(ids)
		ids = append(ids, numbered(name, 16)...)
		for i, id := range ids {
			line := strings.Replace(acme.event(id), `"data"`, `"key":"`+strconv.Itoa(i)+`","data"`, 1)
			repeat := strings.Replace(line, fragileData, `"a repeat"`, 1)
			if i >= repeats {
				lines = append(lines, line)
			}
			lines = append(lines, repeat)
		}
		acme.call("POST /events", strings.Join(lines, "\n"), nil)
		intact(t, h, ids...)
	}
	first := p.Run(t, "fanout")
	round("start")
	must(t, first.Stop())
	second := p.Run(t, "fanout")
	round("restart")
	p.Run(t, "fanout")
	p.awaitInstances(t, "fanout", 2)
	round("two-copies")
	must(t, second.Stop())
	round("one-left")

	globex.publish(ids[0])
	intact(t, other, ids[0])
}

func TestHistoryIsExactWhenOutcomesAreConsumedTwice(t *testing.T) {
	t.Parallel()
	p := install(t, nil)
	p.Run(t, "ingest", "fanout", "deliverer", "retrier")
	recorder := p.Run(t, "recorder")
	acme := p.tenant(t, "acme")
	healthy, flaky, refusing := acme.listen(settings{}, accept), acme.listen(settings{}, failOnce), acme.listen(settings{}, always(404))
	acme.publish(numbered("evt", 10)...)
	flaky.awaitDeliveries("delivered", 10)
	refusing.awaitDeliveries("exhausted", 10)
	healthy.requeue("redeliver", `{"delivery_id":"`+healthy.awaitDeliveries("delivered", 10)[0].ID+`"}`)
	p.settle(t)

	// Without merges, the copies stay in the tables for the views to hide.
	for _, table := range []string{"event_log", "delivery_log"} {
		must(t, p.history.Exec(t.Context(), "SYSTEM STOP MERGES "+table))
	}
	views := func() (rows []string) {
		for _, query := range []string{
			"* FROM events", "* FROM deliveries", "* FROM attempts", "* EXCEPT durations FROM attempts_hourly",
		} {
			rows = append(rows, p.query(t, "SELECT formatRow('TSV', *) AS line FROM (SELECT "+query+") ORDER BY line")...)
		}
		return rows
	}
	counts := func() []string {
		return p.query(t, `SELECT toString(arrayJoin([(SELECT count() FROM events WHERE tenant = 'acme'), (SELECT count() FROM deliveries),
			(SELECT count() FROM attempts), (SELECT sum(attempts) FROM attempts_hourly)]))`)
	}
	stored := func() string { return p.query(t, "SELECT toString(count()) FROM delivery_log")[0] }
	before, storedBefore := views(), stored()
	inOrder(t, "events, deliveries, attempts and hourly attempts", counts(), "10", "30", "32", "32")

	must(t, recorder.Stop())
	testenv.Eventually(t, "the recorder's offsets to be reset", func() bool {
		starts, err := p.admin.ListStartOffsets(t.Context(), p.topics.Outcomes())
		return err == nil && p.admin.CommitAllOffsets(t.Context(), p.topics.Group("recorder"), starts.Offsets()) == nil
	})
	p.Run(t, "recorder")
	p.pass(t, "recorder", p.topics.Outcomes())
	if stored() == storedBefore {
		t.Error("nothing was written a second time")
	}
	inOrder(t, "the rows of every view", views(), before...)
}
