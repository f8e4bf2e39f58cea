package repair

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/history"
)

// round is a set of unfinished deliveries, from which those that something still holds are struck off.
type round struct {
	suspects map[uuid.UUID]suspect
	// events has a key for each suspect's event.
	events map[uuid.UUID]*deferral
}

type suspect struct {
	tenant            string
	createdAt, ladder int64
}

// deferral is an event that is yet to be expanded to the endpoints whose IDs come after this one.
type deferral struct{ after uuid.UUID }

// requeueDeliveries takes a delivery for lost if history shows it unfinished both before and after a search that does not find it.
func (r *repair) requeueDeliveries(ctx context.Context) error {
	r.say("reading the unfinished deliveries from history")
	open := round{suspects: map[uuid.UUID]suspect{}, events: map[uuid.UUID]*deferral{}}
	for after := ""; ; {
		stretches, err := r.history.OpenStretches(ctx, after, r.Since)
		if err != nil {
			return err
		}
		if len(stretches) == 0 {
			return r.settle(ctx, open)
		}
		after = stretches[len(stretches)-1].Tenant
		for _, stretch := range stretches {
			err := r.history.EachUnfinished(ctx, stretch, func(page []history.Delivery) error {
				for _, d := range page {
					open.suspects[d.ID] = suspect{stretch.Tenant, d.CreatedAt.UnixMicro(), max(d.Ladder, open.suspects[d.ID].ladder)}
					open.events[eventKey(d.Tenant, d.EventID)] = nil
				}
				if r.result.Unfinished += len(page); len(open.suspects) < r.RoundSize {
					return nil
				}
				return r.settle(ctx, open)
			})
			if err != nil {
				return err
			}
			r.tick("%d unfinished deliveries so far, at tenant %s", r.result.Unfinished, stretch.Tenant)
		}
	}
}

// settle queues the round's lost deliveries, and empties it.
func (r *repair) settle(ctx context.Context, open round) error {
	defer clear(open.suspects)
	defer clear(open.events)
	if len(open.suspects) == 0 {
		return nil
	}
	r.say("searching Kafka and Postgres for %d unfinished deliveries", len(open.suspects))
	if err := r.search(ctx, open); err != nil || len(open.suspects) == 0 {
		return err
	}
	// A delivery that the search missed because it had ended has its outcome in Kafka by now.
	return r.withHistory(ctx, func() error { return r.requeueLost(ctx, open) })
}

func (r *repair) requeueLost(ctx context.Context, open round) error {
	type span struct{ first, last int64 }
	spans := map[string]span{}
	for _, s := range open.suspects {
		known, ok := spans[s.tenant]
		if !ok {
			known = span{s.createdAt, s.createdAt}
		}
		spans[s.tenant] = span{min(known.first, s.createdAt), max(known.last, s.createdAt)}
	}
	for _, tenant := range slices.Sorted(maps.Keys(spans)) {
		stretch := history.Stretch{Tenant: tenant, Since: time.UnixMicro(spans[tenant].first), Until: time.UnixMicro(spans[tenant].last + 1)}
		err := r.history.EachUnfinished(ctx, stretch, func(page []history.Delivery) error {
			return r.requeue(ctx, slices.DeleteFunc(page, func(d history.Delivery) bool { return !open.lost(d) }), false)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// lost is for after the search. A later ladder is a redelivery that was asked for since.
func (open round) lost(d history.Delivery) bool {
	s, suspected := open.suspects[d.ID]
	waits := open.events[eventKey(d.Tenant, d.EventID)]
	return suspected && d.Ladder <= s.ladder && (waits == nil || slices.Compare(d.EndpointID[:], waits.after[:]) <= 0)
}
