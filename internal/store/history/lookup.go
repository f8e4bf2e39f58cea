package history

import (
	"context"

	"golang.org/x/sync/errgroup"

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
	const where = "tenant = {tenant:String} AND event_id = {id:String}"
	p := params{"tenant": tenant, "id": eventID}
	var found Lookup
	var both errgroup.Group
	both.Go(func() (err error) {
		found.Event, err = selectOne(s.tuned(ctx, forID), s, selectEvents+where+" ORDER BY published_at DESC LIMIT 1", p, scanEvent)
		return err
	})
	both.Go(func() error {
		all, err := s.byID(ctx, where, p, lookupDeliveries+1, lookupAttempts)
		found.Deliveries, found.MoreDeliveries = all[:min(len(all), lookupDeliveries)], len(all) > lookupDeliveries
		return err
	})
	err := both.Wait()
	return found, err
}
