package manage

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/filter"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// RecoveryTimeout bounds one recovery. A server that calls one must let its response take this long.
const RecoveryTimeout = time.Hour

// Recovered counts what a recovery did. After an error it counts what was done before it, and asking again goes on
// from there.
type Recovered struct {
	Queued int
	// Expired counts the deliveries that were left out because their events have passed retention.
	Expired int
}

// Redeliver sends one delivery again, whatever its status, under the same ID and with all its attempts.
func (s *Service) Redeliver(ctx context.Context, tenant string, endpointID, deliveryID uuid.UUID) (Recovered, error) {
	target, err := s.activeEndpoint(ctx, tenant, endpointID)
	if err != nil {
		return Recovered{}, err
	}
	d, e, err := readDelivery(ctx, s.parts.History, tenant, deliveryID)
	if errors.Is(err, history.ErrNotFound) || errors.Is(err, history.ErrPayloadExpired) {
		// A receiver can know of a delivery before history does.
		if err := s.awaitHistory(ctx); err != nil {
			return Recovered{}, err
		}
		err = s.parts.History.Consistently(ctx, func(current *history.Store) (err error) {
			d, e, err = readDelivery(ctx, current, tenant, deliveryID)
			return err
		})
	}
	if d.ID == deliveryID && d.EndpointID != endpointID {
		err = history.ErrNotFound
	}
	if err != nil {
		return Recovered{}, s.failed(monitor.ClickHouse, "delivery to this endpoint", err)
	}
	if err := s.noteRecovery(ctx, tenant, "delivery.redelivered", deliveryID); err != nil {
		return Recovered{}, err
	}
	q := s.newRequeue(target, s.parts.Topics.Deliveries())
	if err := q.add(ctx, e, d.Ladder); err != nil {
		return Recovered{}, err
	}
	err = q.flush(ctx)
	return q.done, err
}

// RedeliverExhausted sends every exhausted delivery of the endpoint again, oldest first.
func (s *Service) RedeliverExhausted(ctx context.Context, tenant string, id uuid.UUID) (Recovered, error) {
	return s.recoverMany(ctx, tenant, id, "endpoint.redelivered", func(ctx context.Context, q *requeue) error {
		return s.parts.History.EachExhausted(ctx, tenant, id, q.target.Epoch, func(d history.Delivery, e *record.Event) error {
			if e == nil {
				q.done.Expired++
				return nil
			}
			return q.add(ctx, e, d.Ladder)
		})
	})
}

// Replay sends the tenant's events, published from since and before until, that match the endpoint as it is now and
// that it has neither received nor is about to. A zero until is now.
func (s *Service) Replay(ctx context.Context, tenant string, id uuid.UUID, since, until time.Time) (Recovered, error) {
	if until.IsZero() {
		until = time.Now()
	}
	if since.After(until) {
		return Recovered{}, Invalid("since", "since must not be later than until, which is now if left out")
	}
	if err := s.awaitDeferred(ctx, tenant, id, since, until); err != nil {
		return Recovered{}, err
	}
	return s.recoverMany(ctx, tenant, id, "endpoint.replayed", func(ctx context.Context, q *requeue) (err error) {
		var picks *filter.Filter
		if q.target.Filter != "" {
			if picks, err = filter.Compile(q.target.Filter); err != nil {
				return s.internal(err)
			}
		}
		return s.parts.History.EachMissed(ctx, tenant, id, q.target.Epoch, since, until, func(e *record.Event) error {
			if !q.target.Events.Match(e.Type) || !passes(picks, e) {
				return nil
			}
			return q.add(ctx, e, 0)
		})
	})
}

// passes takes a filter that fails on an event as not matching it.
func passes(picks *filter.Filter, e *record.Event) bool {
	if picks == nil {
		return true
	}
	matched, err := picks.Match(filter.NewInput(e.Plain()))
	return matched && err == nil
}

// fanoutLagAllowance is how far before an endpoint stopped EnableAndRecover looks. An event that was published before
// then, but that fanout read afterwards, has no delivery.
const fanoutLagAllowance = time.Hour

// EnableAndRecover enables the endpoint, redelivers what is exhausted, and replays what was published while it was
// last inactive. It may be called again after an error.
func (s *Service) EnableAndRecover(ctx context.Context, tenant string, id uuid.UUID) (Recovered, error) {
	e, err := s.UpdateEndpoint(ctx, tenant, id, EndpointFields{Active: new(true)})
	if err != nil {
		return Recovered{}, err
	}
	total, err := s.RedeliverExhausted(ctx, tenant, id)
	if err != nil || e.StoppedAt.IsZero() {
		return total, err
	}
	since := e.StoppedAt.Add(-fanoutLagAllowance)
	if since.Before(e.CreatedAt) {
		since = e.CreatedAt
	}
	replayed, err := s.Replay(ctx, tenant, id, since, time.Time{})
	total.Queued += replayed.Queued
	return total, err
}

// recoverMany lets walk fill a requeue from a complete history. The action is for the audit log.
func (s *Service) recoverMany(ctx context.Context, tenant string, id uuid.UUID, action string, walk func(context.Context, *requeue) error) (Recovered, error) {
	ctx, cancel := context.WithTimeout(ctx, RecoveryTimeout)
	defer cancel()
	if _, err := s.activeEndpoint(ctx, tenant, id); err != nil {
		return Recovered{}, err
	}
	turn, err := s.takeTurn(ctx, tenant, id)
	if err != nil {
		return Recovered{}, err
	}
	defer turn.release()
	if err := s.awaitHistory(ctx); err != nil {
		return Recovered{}, err
	}
	// It may have changed during the waits.
	target, err := s.activeEndpoint(ctx, tenant, id)
	if err != nil {
		return Recovered{}, err
	}
	if err := s.noteRecovery(ctx, tenant, action, id); err != nil {
		return Recovered{}, err
	}
	// Many deliveries are a burst like any other, so they wait in fanout for the tenant's turn.
	q := s.newRequeue(target, s.parts.Topics.Requeued())
	q.awaitPage = turn.awaitPage
	if err = turn.awaitPage(ctx); err == nil {
		err = walk(ctx, q)
	}
	if err == nil {
		err = q.flush(ctx)
	}
	return q.done, s.failed(monitor.ClickHouse, "delivery", err)
}

func (s *Service) activeEndpoint(ctx context.Context, tenant string, id uuid.UUID) (*postgres.EndpointState, error) {
	state, err := s.parts.Store.Endpoint(ctx, tenant, id)
	if err != nil {
		return nil, s.failed(monitor.Postgres, "endpoint", err)
	}
	if !state.Active {
		return nil, &Error{Status: http.StatusConflict, Code: CodeInactive, Message: "the endpoint is inactive; set is_active to true first"}
	}
	return state, nil
}
