package history

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
)

// ErrNotFound means that the tenant has no such delivery or event in history.
var ErrNotFound = errors.New("not found in history")

// Status is where a delivery stands.
type Status string

// The statuses of a delivery.
const (
	Pending   Status = "pending"
	InFlight  Status = "in_flight"
	Delivered Status = "delivered"
	Exhausted Status = "exhausted"
)

// Delivery is the present state of one event's way to one endpoint. A time or status code that is not set is zero.
//
// An event ID that is accepted again, later, makes a second Delivery with the same ID and its own CreatedAt.
type Delivery struct {
	ID                 uuid.UUID
	Tenant             string
	EndpointID         uuid.UUID
	EventID            string
	EventType          string
	Status             Status
	AttemptCount       int
	NextRetryAt        time.Time
	LastAttemptAt      time.Time
	LastResponseStatus int
	LastError          string
	// CreatedAt is when the event was published.
	CreatedAt   time.Time
	DeliveredAt time.Time
	Epoch       uint32
	Ladder      int64
	eventOffset int64
}

func (d *Delivery) isOpen() bool { return d.Status == Pending || d.Status == InFlight }

// DeliveryQuery picks deliveries of one tenant. Any other field that is zero picks all.
type DeliveryQuery struct {
	Tenant     string
	EndpointID uuid.UUID
	Status     Status
	EventType  string
	EventID    string
	// Since and Until bound CreatedAt: from Since, and before Until.
	Since, Until time.Time
	// Cursor is the Next of the page before.
	Cursor string
	// Limit is 20 by default and at most 1,000.
	Limit int
}

// DeliveryPage is a page of deliveries, newest first. Next is empty on the last page.
type DeliveryPage struct {
	Deliveries []Delivery
	Next       string
}

// Deliveries returns one page of the deliveries that match. A cursor that it did not give is ErrBadCursor.
func (s *Store) Deliveries(ctx context.Context, q DeliveryQuery) (DeliveryPage, error) {
	w, err := s.newWalk(ctx, q, newestFirst)
	if err != nil {
		return DeliveryPage{}, err
	}
	limit := pageSize(q.Limit)
	found, err := w.next(ctx, s, limit+1)
	if err != nil || len(found) <= limit {
		return DeliveryPage{Deliveries: found}, err
	}
	return DeliveryPage{Deliveries: found[:limit], Next: found[limit-1].position().cursor(deliveryCursor)}, nil
}

// Delivery returns the tenant's delivery with this ID, the newest if there are several, or ErrNotFound.
func (s *Store) Delivery(ctx context.Context, tenant string, id uuid.UUID) (Delivery, error) {
	found, err := s.byID(ctx, "tenant = {tenant:String} AND delivery_id = {id:UUID}", params{"tenant": tenant, "id": id}, 1, 0)
	if err != nil || len(found) == 0 {
		return Delivery{}, cmp.Or(err, ErrNotFound)
	}
	return found[0].Delivery, nil
}
