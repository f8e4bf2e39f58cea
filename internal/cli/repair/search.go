package repair

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/kafka/offsets"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// search strikes off every suspect that a topic, the backlog or deferred work holds.
//
// Deliveries move while it looks, but a stage writes one to its next place before it lets go of it, and no move leads from
// Postgres straight to Postgres. So it notes the commits, reads Postgres, and then reads Kafka from those commits up to
// where it ends by then. What enters Postgres too late to be seen was uncommitted at the start, and what leaves it too
// early is in Kafka by the end.
func (r *repair) search(ctx context.Context, open round) error {
	// Until fanout commits an event, its deliveries may be nowhere else.
	if err := r.awaitFanout(ctx); err != nil {
		return err
	}
	before, err := r.deliveryStandings(ctx)
	if err != nil {
		return err
	}
	looked := 0
	strike := func(value []byte) error {
		if looked++; looked%1024 == 0 {
			r.tick("%d waiting deliveries read, and %d not found so far", looked, len(open.suspects))
		}
		id, err := deliveryID(value)
		delete(open.suspects, id)
		return err
	}
	if err := backlog.EachHead(ctx, r.store, headBytes, strike); err != nil {
		return err
	}
	if err := deferred.Each(ctx, r.store, func(row deferred.Row) error { return open.strikeDeferred(row, strike) }); err != nil {
		return err
	}
	after, err := r.deliveryStandings(ctx)
	if err != nil {
		return err
	}

	ranges, finished := map[kafka.Partition]kafka.Range{}, map[kafka.Partition]*offsets.Tracker{}
	for p, now := range after {
		from := before[p].Commit
		if from.Offset > now.End { // the topic has been created again
			from = kafka.Commit{}
		}
		ranges[p], finished[p] = kafka.Range{From: max(from.Offset, now.Start), To: now.End}, offsets.Resume(from.Offset, from.Metadata)
	}
	return kafka.Scan(ctx, r.Fanout.Kafka, ranges, func(polled *kgo.Record) error {
		tracker := finished[kafka.Partition{Topic: polled.Topic, Number: polled.Partition}]
		if polled.Attrs.IsControl() || !tracker.Begin(polled.Offset) {
			return nil
		}
		tracker.Done(polled.Offset)
		return strike(polled.Value)
	})
}

func (open round) strikeDeferred(row deferred.Row, strike func([]byte) error) error {
	for i, w := range row.Work {
		if w.Event == nil {
			if err := strike(w.Delivery); err != nil {
				return err
			}
			continue
		}
		key, waits := eventKey(w.Event.Tenant, w.Event.Id), &deferral{}
		if i == 0 {
			waits.after = row.DoneEndpoint
		}
		if known, suspected := open.events[key]; suspected && (known == nil || slices.Compare(waits.after[:], known.after[:]) < 0) {
			open.events[key] = waits
		}
	}
	return nil
}

// deliveryStandings covers every topic of deliveries, including the tiers that are no longer in the settings.
func (r *repair) deliveryStandings(ctx context.Context) (standings, error) {
	listing, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	existing, err := r.admin.ListTopics(listing)
	if err != nil {
		return nil, fmt.Errorf("list the topics: %w", err)
	}
	tiers := slices.DeleteFunc(existing.Names(), func(name string) bool {
		_, isTier := r.topics.Tier(name)
		return !isTier
	})
	all := standings{}
	for stage, topics := range map[string][]string{"fanout": {r.topics.Requeued()}, "deliverer": {r.topics.Deliveries()}, "retrier": tiers} {
		some, err := r.standings(ctx, stage, topics...)
		if err != nil {
			return nil, err
		}
		maps.Copy(all, some)
	}
	return all, nil
}

// A stored delivery begins with its format, the tag and the length of its ID, and the ID.
const (
	headPrefix = "\x01\x0a\x10"
	headBytes  = len(headPrefix) + len(uuid.Nil)
)

// deliveryID needs only the head of a value. It is nil for a stray record, which a stage would make a dead letter of.
func deliveryID(value []byte) (uuid.UUID, error) {
	if len(value) >= headBytes && string(value[:len(headPrefix)]) == headPrefix {
		return uuid.UUID(value[len(headPrefix):headBytes]), nil
	}
	d, err := new(record.Decoder).Delivery(value) // it may have a carrier
	if err == nil {
		return uuid.UUID(d.Id), nil
	}
	if errors.Is(err, record.ErrNewerFormat) {
		return uuid.Nil, err
	}
	return uuid.Nil, nil
}

// eventKey stands for an event in 16 bytes.
func eventKey(tenant, id string) uuid.UUID { return event.DeliveryID(tenant, id, uuid.Nil) }
