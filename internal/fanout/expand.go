package fanout

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon/tracing"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/filter"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// maxTargets keeps an Accepted outcome within a Kafka batch. An event with more is accepted in several parts.
const maxTargets = 5000

// expand writes all that one record causes.
func (f *fanout) expand(ctx context.Context, batch *kafka.Batch, r *kgo.Record) error {
	if r.Attrs.IsControl() {
		return nil
	}
	e, err := f.read(r)
	if errors.Is(err, event.ErrTombstone) {
		return nil
	}
	if err != nil {
		f.acks.Produce(ctx, f.outcomes, f.dead.For(r, err.Error()))
		return nil
	}

	published := r.Timestamp
	if published.UnixMilli() <= 0 {
		published = time.Now() // the record has no timestamp
	}
	if e.ID == "" {
		e.ID = event.PositionID(r.Topic, r.Partition, r.Offset, r.Timestamp)
	} else if f.seen.Repeat(batch.Partition, r.Offset, published, e.Tenant, e.ID) {
		f.repeated.Inc()
		return nil
	}
	if e.Time.IsZero() {
		e.Time = published.UTC()
	}
	f.accepted.Inc()
	span, traceparent := f.rt.Tracer.Start(tracing.Fanout, e.Traceparent, e.Tracestate)
	span.Event(e.Tenant, e.ID, e.Type)
	defer span.End("")
	position := endpoint.Position{Topic: r.Topic, TopicID: batch.TopicID, Partition: r.Partition, Offset: r.Offset, Timestamp: published}
	return f.write(ctx, &record.Event{
		Tenant: e.Tenant, Id: e.ID, Type: e.Type, Key: e.Key, Time: e.Time.UnixMicro(), Data: e.Data,
		Traceparent: traceparent, Tracestate: e.Tracestate,
		PublishedAt: published.UnixMicro(), Offset: r.Offset,
	}, f.subscribers(&e, position))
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

// subscribers is valid until its next call.
func (f *fanout) subscribers(e *event.Event, position endpoint.Position) []*subscriber {
	var input *filter.Input
	f.matched = slices.DeleteFunc(f.index.match(f.matched[:0], e.Tenant, e.Type), func(s *subscriber) bool {
		if !s.start.Covers(position) {
			return true
		}
		if s.filterText == "" {
			return false
		}
		if input == nil {
			input = filter.NewInput(e)
		}
		wanted, err := s.wants(input)
		if err != nil {
			f.filterErrors.Inc()
			f.filterLog.Info().Str("tenant", e.Tenant).Stringer("endpoint_id", s.id).Str("event_id", e.ID).Err(err).
				Msg("a filter failed, so the event is not sent to that endpoint")
		}
		return !wanted
	})
	return f.matched
}

func (f *fanout) write(ctx context.Context, e *record.Event, subscribers []*subscriber) error {
	for first := true; first || len(subscribers) > 0; first = false {
		part := subscribers[:min(len(subscribers), maxTargets)]
		subscribers = subscribers[len(part):]
		accepted := &record.Accepted{Event: e, Targets: make([]*record.Target, len(part))}
		delivery := &record.Delivery{Event: e, ConfigVersion: f.version}
		for i, s := range part {
			id := event.DeliveryID(e.Tenant, e.Id, s.id)
			accepted.Targets[i] = &record.Target{DeliveryId: id[:], EndpointId: s.id[:], Epoch: s.epoch}
			delivery.Id, delivery.EndpointId, delivery.Epoch = id[:], s.id[:], s.epoch
			r, err := kafka.DeliveryRecord(f.deliveriesTopic, delivery)
			if err != nil {
				return err
			}
			f.acks.Produce(ctx, f.deliveries, r)
		}
		f.made.Add(float64(len(part)))
		r, err := kafka.OutcomeRecord(f.outcomesTopic, &record.Outcome{Fact: &record.Outcome_Accepted{Accepted: accepted}})
		if err != nil {
			return err
		}
		f.acks.Produce(ctx, f.outcomes, r)
	}
	return nil
}
