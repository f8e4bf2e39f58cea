package manage

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// maxName is the longest event type or event ID.
const maxName = 128

// Deliveries lists the tenant's deliveries that match. An EndpointID, if set, must be of an endpoint that exists.
func (s *Service) Deliveries(ctx context.Context, q history.DeliveryQuery) (Page[history.Delivery], error) {
	var none Page[history.Delivery]
	if q.EndpointID != uuid.Nil {
		if _, err := s.parts.Store.Endpoint(ctx, q.Tenant, q.EndpointID); err != nil {
			return none, s.failed(monitor.Postgres, "endpoint", err)
		}
	}
	statuses := []history.Status{history.Pending, history.InFlight, history.Delivered, history.Exhausted}
	if q.Status != "" && !slices.Contains(statuses, q.Status) {
		return none, Invalid("status", "status must be one of %v", statuses)
	}
	if err := cmp.Or(checkText("event_type", q.EventType, maxName), checkText("event_id", q.EventID, maxName)); err != nil {
		return none, err
	}
	q.Limit = bounded(PageRequest{Limit: q.Limit}).Limit
	page, err := s.parts.History.Deliveries(ctx, q)
	return Page[history.Delivery]{Items: page.Deliveries, Next: page.Next}, s.failed(monitor.ClickHouse, "delivery", err)
}

// Delivery reads one of the tenant's deliveries with its event, which is nil once it has passed retention.
func (s *Service) Delivery(ctx context.Context, tenant string, id uuid.UUID) (history.Delivery, *record.Event, error) {
	d, e, err := readDelivery(ctx, s.parts.History, tenant, id)
	if errors.Is(err, history.ErrPayloadExpired) {
		return d, nil, nil
	}
	return d, e, s.failed(monitor.ClickHouse, "delivery", err)
}

func readDelivery(ctx context.Context, from *history.Store, tenant string, id uuid.UUID) (history.Delivery, *record.Event, error) {
	d, err := from.Delivery(ctx, tenant, id)
	if err != nil {
		return d, nil, err
	}
	e, err := from.Event(ctx, d)
	return d, e, err
}

// Attempts lists the attempts of one of the tenant's deliveries, those of redeliveries included.
func (s *Service) Attempts(ctx context.Context, tenant string, id uuid.UUID, r PageRequest) (Page[history.Attempt], error) {
	var page history.AttemptPage
	d, err := s.parts.History.Delivery(ctx, tenant, id)
	if err == nil {
		page, err = s.parts.History.Attempts(ctx, d, r.Cursor, bounded(r).Limit)
	}
	return Page[history.Attempt]{Items: page.Attempts, Next: page.Next}, s.failed(monitor.ClickHouse, "delivery", err)
}

// Events lists the tenant's events that match, without their payloads.
func (s *Service) Events(ctx context.Context, q history.EventQuery) (Page[history.EventSummary], error) {
	if err := checkText("type", q.Type, maxName); err != nil {
		return Page[history.EventSummary]{}, err
	}
	q.Limit = bounded(PageRequest{Limit: q.Limit}).Limit
	page, err := s.parts.History.Events(ctx, q)
	return Page[history.EventSummary]{Items: page.Events, Next: page.Next}, s.failed(monitor.ClickHouse, "event", err)
}

// Lookup reads one of the tenant's events with its deliveries and their attempts.
func (s *Service) Lookup(ctx context.Context, tenant, eventID string) (history.Lookup, error) {
	if checkText("id", eventID, maxName) != nil {
		return history.Lookup{}, NotFound("event")
	}
	found, err := s.parts.History.Lookup(ctx, tenant, eventID)
	return found, s.failed(monitor.ClickHouse, "event", err)
}
