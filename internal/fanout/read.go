package fanout

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon/tracing"
	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// take queues the work in one record, or makes a dead letter of it. The work is a copy, since a part of a fetch that has
// to wait would pin all of it.
func (f *fanout) take(ctx context.Context, batch *kafka.Batch, r *kgo.Record, now time.Time) (err error) {
	switch {
	case r.Attrs.IsControl():
	case r.Topic == f.requeuedTopic:
		err = f.takeDelivery(batch, r, now)
	default:
		err = f.takeEvent(batch, r, now)
	}
	if errors.Is(err, record.ErrNewerFormat) {
		return fmt.Errorf("%s at offset %d: %w", batch.Partition, r.Offset, err)
	}
	if err != nil && !errors.Is(err, event.ErrTombstone) {
		f.acks.Produce(ctx, f.outcomes, f.dead.For(r, err.Error()))
	}
	return nil
}

func (f *fanout) takeDelivery(batch *kafka.Batch, r *kgo.Record, now time.Time) error {
	d, err := record.DecodeDelivery(r.Value)
	if err == nil {
		work := &record.Work{DeliveryKey: kafka.DeliveryKey(d.EndpointId), Delivery: bytes.Clone(r.Value)}
		f.queue.Add(deferred.Key{Partition: batch.Partition, Tenant: d.Event.Tenant}, work, now)
	}
	return err
}

func (f *fanout) takeEvent(batch *kafka.Batch, r *kgo.Record, now time.Time) error {
	e, err := f.read(r)
	if err != nil {
		return err
	}
	published := r.Timestamp
	if published.UnixMilli() <= 0 {
		published = now // the record has no timestamp
	}
	if e.ID == "" {
		e.ID = event.PositionID(r.Topic, r.Partition, r.Offset, r.Timestamp)
	} else if f.seen.Repeat(batch.Partition, r.Offset, published, e.Tenant, e.ID) {
		f.metrics.repeated.Inc()
		return nil
	}
	if e.Time.IsZero() {
		e.Time = published.UTC()
	}
	f.metrics.accepted.Inc()
	span, traceparent := f.rt.Tracer.Start(tracing.Fanout, e.Traceparent, e.Tracestate)
	span.Event(e.Tenant, e.ID, e.Type)
	defer span.End("")
	f.queue.Add(deferred.Key{Partition: batch.Partition, Tenant: e.Tenant}, &record.Work{
		Topic: r.Topic, TopicId: bytes.Clone(batch.TopicID[:]), Partition: r.Partition,
		Event: &record.Event{
			Tenant: e.Tenant, Id: e.ID, Type: e.Type, Key: e.Key, Time: e.Time.UnixMicro(), Data: bytes.Clone(e.Data),
			Traceparent: traceparent, Tracestate: e.Tracestate, PublishedAt: published.UnixMicro(), Offset: r.Offset,
		},
	}, now)
	return nil
}

func (f *fanout) read(r *kgo.Record) (event.Event, error) {
	f.headers = f.headers[:0]
	for _, header := range r.Headers {
		f.headers = append(f.headers, event.Header(header))
	}
	e, err := f.forms.FromRecord(r.Key, r.Value, f.headers)
	if schema := f.schemas[e.Type]; err == nil && schema != nil {
		if err = schema.Check(e.Data); err != nil {
			err = fmt.Errorf("event type %s: %w", e.Type, err)
		}
	}
	return e, err
}
