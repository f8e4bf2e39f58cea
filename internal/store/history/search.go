package history

import (
	"context"
	"slices"

	"github.com/google/uuid"
)

// Matches is what a search found, each list newest first. An event that no endpoint subscribed to has no delivery.
type Matches struct {
	Events     []EventSummary
	Deliveries []Delivery
}

// Search finds, for the operator and across tenants, the events with this ID and the deliveries with this ID or event
// ID: at most limit of each.
func (s *Store) Search(ctx context.Context, id string, limit int) (Matches, error) {
	p, limit := params{"id": id}, pageSize(limit)
	events, err := s.newestEvents(s.tuned(ctx, forID), "event_id = {id:String}", p, limit)
	if err != nil {
		return Matches{}, err
	}
	found, err := s.byID(ctx, "event_id = {id:String}", p, limit, 0)
	if err != nil {
		return Matches{}, err
	}
	// A query of its own: older servers use no index for an OR of two indexed columns.
	if deliveryID, notUUID := uuid.Parse(id); notUUID == nil {
		more, err := s.byID(ctx, "delivery_id = {delivery:UUID} AND event_id != {id:String}", p.with(params{"delivery": deliveryID}), limit, 0)
		if err != nil {
			return Matches{}, err
		}
		found = append(found, more...)
		slices.SortStableFunc(found, func(a, b DeliveryWithAttempts) int { return b.CreatedAt.Compare(a.CreatedAt) })
	}
	return Matches{events, withoutAttempts(found[:min(len(found), limit)])}, nil
}
