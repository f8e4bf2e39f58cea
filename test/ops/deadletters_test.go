package ops_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/status"
)

func TestDeadLettersAreListedAndRequeued(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, onePartition)
	in.Run(t, "ingest", "fanout", "deliverer")
	r := receive(t, nil)
	subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
	settings := parse[kafka.Settings](t, in.Variables)
	client, _, topics := kafkaOf(t, in.Variables)
	setSchema := func(schema string) {
		must(t, in.Admin.Call(t.Context(), http.MethodPut, "/event-types/upload.completed", `{"schema":`+schema+`}`, nil))
	}
	awaitCount := func(count int64) {
		t.Helper()
		awaitStatus(t, in.Variables, fmt.Sprint(count, " dead letters"), func(s status.Report) bool { return s.DeadLetters == count })
	}
	listed := func(most int, want ...string) []deadletter.Letter {
		t.Helper()
		letters, err := deadletter.Latest(t.Context(), settings, most)
		must(t, err)
		var ids []string
		for _, letter := range letters {
			ids = append(ids, letter.ID)
		}
		if !slices.Equal(ids, want) {
			t.Fatalf("got letters %v, want %v", ids, want)
		}
		return letters
	}
	requeue := func(picked deadletter.Selection, want deadletter.Result) {
		t.Helper()
		if got, err := deadletter.Requeue(t.Context(), settings, picked); err != nil || got != want {
			t.Fatalf("requeue %+v: got %+v, %v; want %+v", picked, got, err, want)
		}
	}
	listed(10)

	setSchema(`{"properties":{"rows":{"type":"string"}}}`)
	must(t, client.ProduceSync(t.Context(),
		&kgo.Record{Topic: topics.Events(), Value: []byte("{\xff")},
		&kgo.Record{Topic: topics.Events(), Value: eventNamed("enveloped")},
		&kgo.Record{Topic: topics.Events(), Value: []byte(`{"rows":1.10}`), Headers: []kgo.RecordHeader{
			{Key: "tenant", Value: []byte("acme")}, {Key: "type", Value: []byte("upload.completed")}, {Key: "id", Value: []byte("bare")},
		}},
	).FirstErr())
	awaitCount(3)
	must(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: topics.Deliveries(), Value: eventNamed("stray")}).FirstErr())
	awaitCount(4)
	letters := listed(10, "3", "2", "1", "0")
	if bare := letters[1]; bare.Topic != topics.Events() || bare.Offset != 2 || bare.Preview != `{"rows":1.10}` {
		t.Errorf("got %+v", bare)
	}
	mentions(t, letters[1].Reason, "/data/rows")

	setSchema("{}")
	requeue(deadletter.Selection{IDs: []string{"2"}}, deadletter.Result{Settled: 1})
	mentions(t, string(r.await(t, "bare", 1)[0].body), `{"rows":1.10}`)
	listed(2, "3", "1")
	requeue(deadletter.Selection{Reason: "schema"}, deadletter.Result{Settled: 1})
	r.await(t, "enveloped", 1)
	requeue(deadletter.Selection{Reason: "schema"}, deadletter.Result{})
	_, err := deadletter.Requeue(t.Context(), settings, deadletter.Selection{IDs: []string{"2"}})
	mentions(t, fmt.Sprint(err), "no open dead letter has the ID 2")

	// The broken one dies again, and the one that was never on a topic of events stays.
	requeue(deadletter.Selection{}, deadletter.Result{Settled: 1, Unsendable: 1})
	awaitCount(2)
	listed(10, "4", "3")
	must(t, client.ProduceSync(t.Context(), &kgo.Record{Topic: topics.Requeued(), Value: eventNamed("stray")}).FirstErr())
	awaitCount(3)
	requeue(deadletter.Selection{IDs: []string{"5"}}, deadletter.Result{Unsendable: 1})
	if got, err := deadletter.Discard(t.Context(), settings, deadletter.Selection{}); err != nil || got.Settled != 3 {
		t.Errorf("discard: got %+v, %v", got, err)
	}
	listed(10)
	awaitCount(0)
}
