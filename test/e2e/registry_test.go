package e2e_test

import (
	"cmp"
	"encoding/binary"
	"flag"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

var ownRegistry = flag.String("registry", "", "URL of a real schema registry for TestConfluentSerializers, in place of the fake one")

func fakeRegistry(t *testing.T) *srfake.Registry {
	registry := srfake.New()
	t.Cleanup(registry.Close)
	return registry
}

func TestConfluentSerializers(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "python3")
	if exec.CommandContext(t.Context(), "python3", "-c", "import confluent_kafka, fastavro, jsonschema, google.protobuf").Run() != nil {
		testenv.Missing(t, "Python's confluent-kafka[avro,json,protobuf]")
	}
	url, ids := cmp.Or(*ownRegistry, fakeRegistry(t).URL()), "both"
	if *ownRegistry != "" {
		ids = "prefix" // only the newest registries have GUIDs
	}
	c := start(t, daemon.Variables{"HOOKFLUME_SCHEMA_REGISTRY_URL": url}).tenant(t, "9007199254740993")
	h := c.listen(settings{}, accept)
	const head = `{"account":9007199254740993,"status":"PAID","at":"2026-01-05T10:00:00.123456Z","total":`
	const exact = head + `12345678901234567890.10,"receipt":"AP8=","address":{"city":"Zürich"}`
	orders := map[string]string{"avro": exact, "protobuf": exact, "json": head + `19.5`}
	for format := range orders {
		c.feed(format, 1).put(source.Spec{Tenant: "value.account", Type: "value.status", ID: "'" + format + "-' + string(key.id)", Time: "value.at", Data: "value"})
	}
	writer := exec.CommandContext(t.Context(), "python3", "testdata/serializers.py", strings.Join(c.brokers, ","), url, c.Variables["HOOKFLUME_TOPIC_PREFIX"], ids)
	if out, err := writer.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for format, order := range orders {
		for id, want := range map[string]string{format + "-1": order + `}`, format + "-2": order + `,"note":"new"}`} {
			r := h.awaitEvent(id)
			got := string(r.event.Data)
			if format == "json" {
				got = strings.ReplaceAll(got, " ", "") // whether the writer adds spaces depends on its JSON library
			}
			equal(t, id, got, want)
			equal(t, id+": the signature verifies", r.stripeAccepts(h.Secret), true)
			equal(t, id+": has the record's time", strings.Contains(string(r.body), `"created_at":"2026-01-05T10:00:00`), true)
		}
	}
}

// avroStrings is a record of strings in Confluent's wire format.
func avroStrings(schemaID uint32, fields ...string) string {
	b := binary.BigEndian.AppendUint32([]byte{0}, schemaID)
	for _, field := range fields {
		b = append(binary.AppendVarint(b, int64(len(field))), field...)
	}
	return string(b)
}

const envelopeSchema = `{"type":"record","name":"E","fields":[{"name":"tenant","type":"string"},{"name":"type","type":"string"},
	{"name":"id","type":"string"},{"name":"data","type":"string"}]}`

func TestASourceWaitsForItsRegistry(t *testing.T) {
	t.Parallel()
	registry := fakeRegistry(t)
	registry.SeedSchema("orders-value", 1, 1, sr.Schema{Schema: envelopeSchema})
	var back atomic.Bool
	var refused atomic.Int32
	registry.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		if back.Load() {
			return false
		}
		refused.Add(1)
		w.WriteHeader(http.StatusServiceUnavailable)
		return true
	})
	p := install(t, daemon.Variables{"HOOKFLUME_SCHEMA_REGISTRY_URL": registry.URL()})
	p.Run(t, "ingest", "deliverer", "retrier", "recorder")
	first := p.Run(t, "fanout")
	c := p.tenant(t, "acme")
	waiting, other, h := c.feed("avro", 1), c.feed("json", 1), c.listen(settings{Ordered: true}, accept)
	waiting.put(source.Spec{When: "value.type == 'a'", Tenant: "value.tenant", Type: "value.type", ID: "value.id", Data: "value.data"})
	other.put(orderMapping)

	// The skipped ones are more than fanout holds in memory, so that it has to pause the partition.
	waiting.write(0, avroStrings(1, "acme", "a", "one", ""), avroStrings(99, "acme", "a", "unknown", ""))
	const bulk = 30
	for range bulk {
		waiting.write(0, avroStrings(1, "acme", "skipped", "", strings.Repeat("x", 800<<10)))
	}
	waiting.write(0, avroStrings(1, "acme", "a", "two", ""))
	testenv.Eventually(t, "the registry to be asked again", func() bool { return refused.Load() >= 2 })
	must(t, first.Stop())
	p.Run(t, "fanout")
	other.orders(0, "from another source")
	c.publish("from the API")
	other.exactly(h, "from another source", "from the API")
	equal(t, "lag", waiting.lag(), bulk+3)
	equal(t, "dead letters during the outage", len(waiting.letters()), 0)

	back.Store(true)
	waiting.exactly(h, "from another source", "from the API", "one", "two")
	inOrder(t, "the events that waited", h.eventIDs()[2:], "one", "two")
	letters := waiting.letters()
	if len(letters) != 1 || !strings.Contains(letters[0].Reason, "does not know the schema with the ID 99") {
		t.Errorf("dead letters: %+v", letters)
	}

	c.produce(&kgo.Record{Value: []byte(avroStrings(1, "acme", "a", "on the events topic", "text"))})
	equal(t, "the data", string(h.awaitEvent("on the events topic").event.Data), `"text"`)
}
