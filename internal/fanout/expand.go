package fanout

import (
	"bytes"
	"context"
	"math"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/filter"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// maxTargets keeps an Accepted outcome within a Kafka batch. An event with more is accepted in several parts.
const maxTargets = 5000

// expander is the deferred.Sender of one call of Handle.
type expander struct {
	*fanout
	ctx context.Context
	// delivery is reused from target to target.
	delivery record.Delivery
}

// Expand also tells history of the event and its deliveries.
func (x *expander) Expand(w *record.Work, after uuid.UUID) ([]*record.Target, error) {
	e, subscribers := w.Event, x.subscribers(w, after)
	// A few large allocations cost less than several small ones for each target.
	targets, backing, ids := make([]*record.Target, len(subscribers)), make([]record.Target, len(subscribers)), make([]uuid.UUID, len(subscribers))
	for i, s := range subscribers {
		targets[i], ids[i] = &backing[i], event.DeliveryID(e.Tenant, e.Id, s.id)
		targets[i].DeliveryId, targets[i].EndpointId, targets[i].Epoch = ids[i][:], s.id[:], s.epoch
	}
	for from := 0; from == 0 || from < len(targets); from += maxTargets {
		accepted := &record.Accepted{Event: e, Targets: targets[from:min(from+maxTargets, len(targets))]}
		r, err := kafka.OutcomeRecord(x.outcomesTopic, &record.Outcome{Fact: &record.Outcome_Accepted{Accepted: accepted}})
		if err != nil {
			return nil, err
		}
		x.acks.Produce(x.ctx, x.outcomes, r)
	}
	return targets, nil
}

// subscribers is in the order of IDs, and is valid until its next call.
func (f *fanout) subscribers(w *record.Work, after uuid.UUID) []*subscriber {
	e := w.Event
	position := endpoint.Position{Topic: w.Topic, Partition: w.Partition, Offset: e.Offset, Timestamp: record.Time(e.PublishedAt)}
	copy(position.TopicID[:], w.TopicId)
	// A start that lacks a source's topic is from before that source, or from after its deletion. The producer's
	// timestamp cannot tell which.
	if w.ReadAt != 0 && f.sources[w.Topic] != nil {
		position.Timestamp = time.UnixMicro(math.MaxInt64)
	} else if w.ReadAt != 0 {
		position.Timestamp = record.Time(w.ReadAt)
	}
	var input *filter.Input
	f.matched = slices.DeleteFunc(f.index.match(f.matched[:0], e.Tenant, e.Type), func(s *subscriber) bool {
		if bytes.Compare(s.id[:], after[:]) <= 0 || !s.start.Covers(position) {
			return true
		}
		if s.filterText == "" {
			return false
		}
		if input == nil {
			input = filter.NewInput(e.Plain())
		}
		wanted, err := s.wants(input)
		if err != nil {
			f.metrics.filterErrors.Inc()
			f.filterLog.Info().Str("tenant", e.Tenant).Stringer("endpoint_id", s.id).Str("event_id", e.Id).Err(err).
				Msg("a filter failed, so the event is not sent to that endpoint")
		}
		return !wanted
	})
	slices.SortFunc(f.matched, byID)
	return f.matched
}

// Send implements deferred.Sender.
func (x *expander) Send(tenant string, weight, cost int, w *record.Work, target *record.Target) (bool, error) {
	if target == nil {
		return x.gate.Send(x.ctx, tenant, weight, cost, w.DeliveryKey, w.Delivery), nil
	}
	d := &x.delivery
	d.Id, d.EndpointId, d.Event, d.Epoch, d.ConfigVersion = target.DeliveryId, target.EndpointId, w.Event, target.Epoch, x.version
	sent, err := x.gate.SendNew(x.ctx, weight, cost, d)
	if sent {
		x.metrics.made.Inc()
	}
	return sent, err
}
