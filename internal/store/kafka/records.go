package kafka

import (
	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// EventRecord is an event as Hookflume itself publishes it.
func (t Topics) EventRecord(e *event.Event) *kgo.Record {
	r := &kgo.Record{Topic: t.Events(), Key: e.PartitionKey(), Value: e.Envelope()}
	for _, header := range e.RecordHeaders() {
		r.Headers = append(r.Headers, kgo.RecordHeader(header))
	}
	return r
}

// DeliveryRecord is a delivery for the deliveries, requeued or a retry topic. Its key gives each endpoint one owner.
func DeliveryRecord(topic string, d *record.Delivery) (*kgo.Record, error) {
	value, err := record.Encode(d)
	return &kgo.Record{Topic: topic, Key: DeliveryKey(d.EndpointId), Value: value}, err
}

// DeliveryKey is the key of the deliveries to an endpoint.
func DeliveryKey(endpointID []byte) []byte {
	key, _ := uuid.UUID(endpointID).MarshalText() // it cannot fail
	return key
}

// ProgressRecord is a delivery's progress for the outcomes topic. It may be recycled.
func ProgressRecord(topic string, p *record.Progress) *kgo.Record {
	const usualSize = 256
	r := SpareRecord(topic, usualSize+len(p.GetAttempt().GetResponseBody()))
	r.Value = p.AppendOutcome(r.Value)
	return r
}

// OutcomeRecord is an outcome for its topic.
func OutcomeRecord(topic string, o *record.Outcome) (*kgo.Record, error) {
	value, err := record.Encode(o)
	return &kgo.Record{Topic: topic, Value: value}, err
}
