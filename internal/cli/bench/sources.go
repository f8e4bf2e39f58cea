package bench

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/twmb/avro"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

const (
	money = `{"type":"bytes","logicalType":"decimal","precision":9,"scale":2}`
	// orderSchema fits makePayloads, and gives the same JSON back.
	orderSchema = `{"type":"record","name":"Order","fields":[{"name":"id","type":"string"},
		{"name":"customer","type":{"type":"record","name":"Customer","fields":[{"name":"id","type":"string"},{"name":"email","type":"string"}]}},
		{"name":"currency","type":"string"},{"name":"total","type":` + money + `},{"name":"paid","type":"boolean"},{"name":"created","type":"long"},
		{"name":"items","type":{"type":"array","items":{"type":"record","name":"Item","fields":[{"name":"sku","type":"string"},
			{"name":"name","type":"string"},{"name":"quantity","type":"int"},{"name":"price","type":` + money + `},
			{"name":"tags","type":{"type":"array","items":"string"}}]}}},
		{"name":"note","type":"string"}]}`
	changeSchema = `{"type":"record","name":"Change","fields":[{"name":"account_id","type":"string"},{"name":"kind","type":"string"},
		{"name":"event_id","type":"string"},{"name":"public","type":"boolean"},{"name":"order","type":` + orderSchema + `}]}`
	changeSchemaID = 1
)

var changeMapping = source.Spec{
	When: "value.public", Tenant: "value.account_id", Type: "'shop.' + value.kind", ID: "value.event_id", Data: "value.order",
}

// form is one way of writing the same events to Kafka.
type form struct {
	name, topic string
	value       func(tenant, eventType, id string, payload int) []byte
}

// startRegistry must come before the stages start. Fanout asks it once, so that it is a stand-in changes no figure.
func (r *rig) startRegistry() {
	registry := srfake.New()
	r.onClose(func() error { registry.Close(); return nil })
	registry.SeedSchema("changes-value", 1, changeSchemaID, sr.Schema{Schema: changeSchema})
	r.variables["HOOKFLUME_SCHEMA_REGISTRY_URL"] = registry.URL()
}

// sources measures the top rate of each form twice, the second time in the opposite order, so that drift cancels out.
func (r *rig) sources(ctx context.Context) error {
	settings, err := daemon.Parse[kafka.Settings](r.variables)
	if err != nil {
		return err
	}
	client, err := kafka.NewClient(settings)
	if err != nil {
		return err
	}
	defer client.Close()
	forms, err := r.makeForms(settings)
	if err != nil {
		return err
	}
	for _, f := range forms[1:] {
		if err := r.addSource(ctx, client, forms[0].topic, f.topic); err != nil {
			return err
		}
	}
	for _, f := range forms {
		r.say("warming up with %s", f.name)
		if _, err := r.floodKafka(ctx, client, f, r.WarmUp/3); err != nil {
			return err
		}
	}
	rates := Figures{}
	for _, i := range []int{0, 1, 2, 2, 1, 0} {
		l, err := r.floodKafka(ctx, client, forms[i], r.Duration)
		if err != nil {
			return err
		}
		r.say("%s: %.0f deliveries a second", forms[i].name, l.rate())
		r.report.Deliveries += l.received.Load()
		rates[forms[i].name] += math.Round(l.rate() / 2)
	}
	r.report.FormsPerSecond = rates
	r.report.FormRatios = Figures{"json": round(rates["json"] / rates["envelope"]), "avro": round(rates["avro"] / rates["envelope"])}
	return nil
}

func (r *rig) makeForms(settings kafka.Settings) ([]form, error) {
	schema, orders := avro.MustParse(orderSchema), make([][]byte, len(r.payloads))
	for i, payload := range r.payloads {
		var order map[string]any
		decoder := json.NewDecoder(bytes.NewReader(payload))
		decoder.UseNumber()
		err := decoder.Decode(&order)
		if err == nil {
			orders[i], err = schema.Encode(order)
		}
		if err != nil {
			return nil, fmt.Errorf("write a payload as Avro: %w", err)
		}
	}
	buffer := func() []byte { return make([]byte, 0, r.Workload.PayloadBytes+192) }
	return []form{
		{"envelope", settings.Topics().Events(), func(tenant, eventType, id string, payload int) []byte {
			return fmt.Appendf(buffer(), `{"tenant":"%s","type":"shop.%s","id":"%s","data":%s}`, tenant, eventType, id, r.payloads[payload])
		}},
		{"json", settings.TopicPrefix + ".changes-json", func(tenant, eventType, id string, payload int) []byte {
			return fmt.Appendf(buffer(), `{"account_id":"%s","kind":"%s","event_id":"%s","public":true,"order":%s}`, tenant, eventType, id, r.payloads[payload])
		}},
		{"avro", settings.TopicPrefix + ".changes-avro", func(tenant, eventType, id string, payload int) []byte {
			value := binary.BigEndian.AppendUint32(append(buffer(), 0), changeSchemaID)
			for _, text := range []string{tenant, eventType, id} {
				value = append(binary.AppendVarint(value, int64(len(text))), text...)
			}
			return append(append(value, 1), orders[payload]...)
		}},
	}, nil
}

// addSource creates a topic with as many partitions and replicas as another, and maps it.
func (r *rig) addSource(ctx context.Context, client *kgo.Client, like, topic string) error {
	admin := kadm.NewClient(client)
	details, err := admin.ListTopics(ctx, like)
	if err != nil {
		return err
	}
	partitions := details[like].Partitions
	if _, err := admin.CreateTopic(ctx, int32(len(partitions)), int16(partitions.NumReplicas()), nil, topic); err != nil {
		return fmt.Errorf("create topic %s: %w", topic, err)
	}
	// Brokers learn of a new topic a moment after its creation is answered.
	var refusal error
	if err := r.await(ctx, "sources were added", 1, 10*tick, func() (int64, error) {
		if refusal = r.api.Call(ctx, http.MethodPut, "/sources/"+topic, changeMapping, nil); refusal != nil {
			return 0, nil //nolint:nilerr // it is reported if it lasts
		}
		return 1, nil
	}); err != nil {
		return errors.Join(err, refusal)
	}
	return nil
}

// floodKafka is one round at the top rate, up to its last row of history.
func (r *rig) floodKafka(ctx context.Context, client *kgo.Client, f form, duration time.Duration) (*ledger, error) {
	l := r.healthy.newRound(false)
	err := r.floodWith(ctx, l, duration, func(ctx context.Context, l *ledger, count int) error {
		first, ok := l.reserve(count)
		if !ok {
			return errLedgerFull
		}
		records := make([]*kgo.Record, 0, count)
		for n := first; n < first+count; n++ {
			tenant := l.audience.tenant(n % l.audience.tenants)
			value := f.value(tenant, eventTypes[n%len(eventTypes)], l.eventID(n), n%len(r.payloads))
			records = append(records, &kgo.Record{Topic: f.topic, Key: []byte(tenant), Value: value})
		}
		return client.ProduceSync(ctx, records...).FirstErr()
	})
	if err == nil {
		err = r.settle(ctx, l)
	}
	if err == nil {
		_, err = r.awaitHistory(ctx, l)
	}
	return l, err
}
