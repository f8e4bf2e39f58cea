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
	p := params{"id": id, "limit": pageSize(limit)}
	const newest = " ORDER BY created_at DESC, tenant, endpoint_id LIMIT {limit:UInt32}"
	events, err := s.newestEvents(ctx, "event_id = {id:String}", p, pageSize(limit))
	if err != nil {
		return Matches{}, err
	}
	deliveries, err := selectAll(ctx, s, selectDeliveries+"WHERE event_id = {id:String}"+newest, p, scanDelivery)
	if err != nil {
		return Matches{}, err
	}
	// A query of its own: older servers use no index for an OR of two indexed columns.
	if deliveryID, notUUID := uuid.Parse(id); notUUID == nil {
		more, err := selectAll(ctx, s, selectDeliveries+"WHERE delivery_id = {delivery:UUID} AND event_id != {id:String}"+newest,
			p.with(params{"delivery": deliveryID}), scanDelivery)
		if err != nil {
			return Matches{}, err
		}
		deliveries = append(deliveries, more...)
		slices.SortStableFunc(deliveries, func(a, b Delivery) int { return b.CreatedAt.Compare(a.CreatedAt) })
	}
	return Matches{events, deliveries[:min(len(deliveries), pageSize(limit))]}, nil
}
