package repair

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// writeTimeout bounds the reading of one page's events, and Kafka's taking of its deliveries.
const writeTimeout = 10 * time.Minute

// requeue writes one tenant's lost deliveries to the requeued topic, where they wait for the tenant's turn. Each goes on
// from where history has it, with the same ladder, attempts and due time. So if it was not lost after all, history keeps
// whichever copy gets further. Reopen is for deliveries whose epoch ended by mistake.
func (r *repair) requeue(ctx context.Context, lost []history.Delivery, reopen bool) error {
	endpoints, err := endpointsOf(ctx, r.store, lost, func(d history.Delivery) uuid.UUID { return d.EndpointID })
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	// Outcomes come second, so that history never shows as pending what could not be queued.
	acks, queued := kafka.NewAcks(), 0
	var outcomes []*record.Progress
	err = r.history.WithEvents(ctx, lost, func(d history.Delivery, e *record.Event) error {
		again, target := d.Record(e), endpoints[d.EndpointID]
		if why := unsendable(d, e, target, reopen); why != "" {
			again.Last = &record.LastAttempt{At: again.Last.GetAt(), StatusCode: again.Last.GetStatusCode(), Error: why}
			outcomes = append(outcomes, again.Progress(record.Status_STATUS_EXHAUSTED))
			return nil
		}
		if again.Epoch, again.ConfigVersion = target.Epoch, target.ConfigVersion; reopen {
			outcomes = append(outcomes, again.Progress(record.Status_STATUS_PENDING))
		}
		queued++
		out, err := kafka.DeliveryRecord(r.topics.Requeued(), again)
		if err == nil && !r.DryRun {
			acks.Produce(ctx, r.client, out)
		}
		return err
	})
	if err == nil {
		err = acks.Wait(ctx)
	}
	if err != nil {
		return err
	}
	r.result.Queued += queued
	if err := r.record(ctx, outcomes); err != nil {
		return err
	}
	r.result.Exhausted += len(lost) - queued
	r.tick("%d lost deliveries so far", r.result.Queued+r.result.Exhausted)
	return nil
}

// unsendable says why a lost delivery cannot be queued, if it cannot.
func unsendable(d history.Delivery, e *record.Event, target *postgres.EndpointState, reopen bool) string {
	switch {
	case target == nil:
		return "it was lost, and its endpoint no longer exists"
	case !target.Active || d.Epoch < target.Epoch && !reopen:
		return "it was lost, and its endpoint has been disabled"
	case e == nil:
		return "it was lost, and its event is not in history"
	}
	return ""
}

func (r *repair) record(ctx context.Context, outcomes []*record.Progress) error {
	if r.DryRun {
		return nil
	}
	acks := kafka.NewAcks()
	for _, p := range outcomes {
		out, err := kafka.OutcomeRecord(r.topics.Outcomes(), p.Outcome())
		if err != nil {
			return err
		}
		acks.Produce(ctx, r.client, out)
	}
	return acks.Wait(ctx)
}

// endpointsOf reads the endpoints that the items name, apart from deleted ones.
func endpointsOf[T any](ctx context.Context, store *postgres.Store, items []T, id func(T) uuid.UUID) (map[uuid.UUID]*postgres.EndpointState, error) {
	byID := map[uuid.UUID]*postgres.EndpointState{}
	for _, item := range items {
		byID[id(item)] = nil
	}
	found, err := store.EndpointsByID(ctx, slices.Collect(maps.Keys(byID)))
	for _, e := range found {
		byID[e.ID] = e
	}
	return byID, err
}
