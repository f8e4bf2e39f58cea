package fanout

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon/tracing"
	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

// take queues the work in one record, or makes a dead letter of it. The work is a copy, since a part of a fetch that has
// to wait would pin all of it. An error that holds source.ErrWait means that the record must be taken again.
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
	if errors.Is(err, source.ErrWait) {
		return err
	}
	if err != nil && !errors.Is(err, event.ErrTombstone) && !errors.Is(err, source.ErrSkipped) {
		f.acks.Produce(ctx, f.outcomes, f.dead.For(r, err.Error()))
	}
	return nil
}

func (f *fanout) takeDelivery(batch *kafka.Batch, r *kgo.Record, now time.Time) error {
	d, err := record.DecodeDelivery(r.Value)
	if err == nil && !f.erasures.coverDelivery(d) {
		work := &record.Work{DeliveryKey: kafka.DeliveryKey(d.EndpointId), Delivery: bytes.Clone(r.Value)}
		f.queue.Add(deferred.Key{Partition: batch.Partition, Tenant: d.Event.Tenant}, work, now)
	}
	return err
}

func (f *fanout) takeEvent(batch *kafka.Batch, r *kgo.Record, now time.Time) error {
	w, err := f.workIn(batch, r, now)
	if w == nil {
		return err
	}
	e := w.Event
	f.metrics.accepted.Inc()
	span, traceparent := f.rt.Tracer.Start(tracing.Fanout, e.Traceparent, e.Tracestate)
	span.Event(e.Tenant, e.Id, e.Type)
	defer span.End("")
	e.Traceparent = traceparent
	f.queue.Add(deferred.Key{Partition: batch.Partition, Tenant: e.Tenant}, w, now)
	return nil
}

// workIn returns nil for a repeat of an earlier event, and for an erased one.
func (f *fanout) workIn(batch *kafka.Batch, r *kgo.Record, now time.Time) (*record.Work, error) {
	e, err := f.read(batch, r)
	if f.isErased(batch, r, &e) {
		return nil, nil // nor is it copied as a dead letter
	}
	if err != nil {
		return nil, err
	}
	generation, name := f.erasures.generation(e.Tenant)
	published := r.Timestamp
	if published.UnixMilli() <= 0 {
		published = now // the record has no timestamp
	}
	if e.ID == "" {
		e.ID = event.PositionID(r.Topic, r.Partition, r.Offset, r.Timestamp)
	} else if f.seen.Repeat(batch.Partition, r.Offset, published, name, e.ID) {
		f.metrics.repeated.Inc()
		return nil, nil
	}
	if e.Time.IsZero() {
		e.Time = published.UTC()
	}
	var readAt int64
	if !slices.Contains(f.reads, r.Topic) {
		readAt = now.UnixMicro()
	}
	return &record.Work{
		Topic: r.Topic, TopicId: bytes.Clone(batch.TopicID[:]), Partition: r.Partition, ReadAt: readAt,
		Event: &record.Event{
			Tenant: e.Tenant, Id: e.ID, Type: e.Type, Key: e.Key, Time: e.Time.UnixMicro(), Data: bytes.Clone(e.Data),
			Traceparent: e.Traceparent, Tracestate: e.Tracestate, PublishedAt: published.UnixMicro(), Offset: r.Offset, Generation: generation,
		},
	}, nil
}

// read applies the mapping of the record's topic, or of the topic that it was requeued from, if there is one.
func (f *fanout) read(batch *kafka.Batch, r *kgo.Record) (event.Event, error) {
	in := kafka.SourceRecord(r, f.headers)
	if f.headers = in.Headers; r.Topic == f.eventsTopic {
		for _, header := range in.Headers {
			if header.Key == kafka.HeaderSource {
				in.Topic = string(header.Value)
			}
		}
	}
	m, requeued := f.sources[in.Topic], in.Topic != r.Topic
	switch {
	case m != nil && (requeued || r.Offset >= m.Start.First(batch.TopicID, r.Partition)):
		e, err := f.checked(m.mapping.Apply(f.reader, &in))
		m.count(err)
		return e, err
	case !slices.Contains(f.reads, r.Topic):
		return event.Event{}, source.ErrSkipped // it is older than its source, or that has been deleted
	}
	e, err := f.checked(f.reader.Event(&in, f.forms))
	if err != nil && requeued && !slices.Contains(f.reads, in.Topic) {
		err = fmt.Errorf("%w; it was requeued from the topic %.250q, which is not a source", err, in.Topic)
	}
	return e, err
}

// checked holds an event to the schema of its type.
func (f *fanout) checked(e event.Event, err error) (event.Event, error) {
	if schema := f.schemas[e.Type]; err == nil && schema != nil {
		if err = schema.Check(e.Data); err != nil {
			err = fmt.Errorf("event type %s: %w", e.Type, err)
		}
	}
	return e, err
}
