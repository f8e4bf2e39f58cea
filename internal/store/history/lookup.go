package history

import (
	"context"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// These bound a Lookup. What is left out can be paged through with Deliveries and Attempts.
const (
	lookupDeliveries = 100
	lookupAttempts   = 20
)

// Lookup is what became of an event ID.
type Lookup struct {
	// Event is the newest, if the ID was accepted more than once.
	Event *record.Event
	// Deliveries are those of every event with the ID, newest first.
	Deliveries     []DeliveryWithAttempts
	MoreDeliveries bool
}

// DeliveryWithAttempts is a delivery with the first page of its attempts.
type DeliveryWithAttempts struct {
	Delivery
	AttemptPage
}

// Lookup returns the tenant's event with this ID, its deliveries and their attempts, or ErrNotFound.
func (s *Store) Lookup(ctx context.Context, tenant, eventID string) (Lookup, error) {
	event, err := selectOne(ctx, s, selectEvents+"tenant = {tenant:String} AND event_id = {id:String} ORDER BY published_at DESC LIMIT 1",
		params{"tenant": tenant, "id": eventID}, scanEvent)
	if err != nil {
		return Lookup{}, err
	}
	page, err := s.Deliveries(ctx, DeliveryQuery{Tenant: tenant, EventID: eventID, Limit: lookupDeliveries})
	if err != nil {
		return Lookup{}, err
	}
	found := Lookup{Event: event, MoreDeliveries: page.Next != ""}
	for _, d := range page.Deliveries {
		attempts, err := s.Attempts(ctx, d, "", lookupAttempts)
		if err != nil {
			return Lookup{}, err
		}
		found.Deliveries = append(found.Deliveries, DeliveryWithAttempts{d, attempts})
	}
	return found, nil
}
