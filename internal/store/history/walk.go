package history

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
)

// maxWindowRows bounds the server's memory for one step of a walk.
const maxWindowRows = 100_000

type direction struct{ order, beyond string }

var (
	newestFirst = direction{" DESC", "<"}
	oldestFirst = direction{" ASC", ">"}
)

// walk goes through deliveries in publishing order. The deliveries view ranks every row it is given before it can sort
// or filter by status, so a walk hands it one window of time after another. The edge of a window comes from the sort
// key of delivery_log, which is cheap to read.
type walk struct {
	direction direction
	// scope holds for both delivery_log and the view, and status only for the view.
	scope, status string
	// hint, if set, holds for some row of delivery_log of every wanted delivery. It lets a walk skip healthy stretches.
	hint   string
	params params
	// rest is the time not yet covered.
	rest  span
	after *position
}

func newWalk(q DeliveryQuery, d direction) *walk {
	w := &walk{
		direction: d,
		scope:     "tenant = {tenant:String}",
		params: params{
			"tenant": q.Tenant, "endpoint": q.EndpointID, "type": q.EventType, "event": q.EventID, "status": string(q.Status),
		},
		rest: between(q.Since, q.Until),
	}
	if q.EndpointID != uuid.Nil {
		w.scope += " AND endpoint_id = {endpoint:UUID}"
	}
	if q.EventType != "" {
		w.scope += " AND event_type = {type:String}"
	}
	if q.EventID != "" {
		w.scope += " AND event_id = {event:String}"
	}
	if q.Status != "" {
		w.status = " AND status = {status:String}"
	}
	switch q.Status {
	case Pending:
		w.hint = " AND status = 'pending'"
	case InFlight:
		w.hint = " AND status = 'in_flight'"
	case Exhausted:
		w.hint = ` AND (status = 'exhausted' OR status != 'delivered'
			AND endpoint_id IN (SELECT endpoint_id FROM epoch_ends WHERE tenant = {tenant:String}))`
	}
	return w
}

// next returns the next n deliveries, or fewer at the end.
func (w *walk) next(ctx context.Context, s *Store, n int) ([]Delivery, error) {
	var found []Delivery
	for rows := 4 * n; len(found) < n; rows = min(rows*16, maxWindowRows) {
		w.skipToPosition()
		if w.rest.isEmpty() {
			break
		}
		window, err := w.window(ctx, s, rows)
		if err != nil {
			return nil, err
		}
		more, err := w.read(ctx, s, window, n-len(found))
		if err != nil {
			return nil, err
		}
		found = append(found, more...)
		if len(more) > 0 {
			w.after = new(more[len(more)-1].position())
		}
		if len(found) < n {
			w.leave(window)
		}
	}
	return found, nil
}

func (w *walk) skipToPosition() {
	switch {
	case w.after == nil:
	case w.direction == newestFirst:
		w.rest.to = earliest(w.rest.to, w.after.at)
	default:
		w.rest.from = latest(w.rest.from, w.after.at)
	}
}

func (w *walk) leave(window span) {
	if w.direction == newestFirst {
		w.rest.to = window.from.Add(-time.Microsecond)
	} else {
		w.rest.from = window.to.Add(time.Microsecond)
	}
}

// window returns the next stretch of time that holds about so many rows.
func (w *walk) window(ctx context.Context, s *Store, rows int) (span, error) {
	// Looking for the edge costs a read in every part. A busy endpoint's lies in the latest few.
	if near := w.near(s.now()); near != w.rest {
		if window, err := w.windowWithin(ctx, s, near, rows); !errors.Is(err, ErrNotFound) {
			return window, err
		}
	}
	window, err := w.windowWithin(ctx, s, w.rest, rows)
	if errors.Is(err, ErrNotFound) {
		return w.rest, nil
	}
	return window, err
}

// near is the day of the rest that comes next.
func (w *walk) near(now time.Time) span {
	const day = 24 * time.Hour
	near := w.rest
	if w.direction == newestFirst {
		near.from = latest(near.from, earliest(near.to, now).Add(-day))
	} else {
		near.to = earliest(near.to, near.from.Add(day))
	}
	return near
}

// windowWithin returns ErrNotFound when there are fewer rows than that.
func (w *walk) windowWithin(ctx context.Context, s *Store, within span, rows int) (span, error) {
	edge, err := selectOne(ctx, s,
		"SELECT published_at FROM delivery_log WHERE "+w.scope+w.hint+" AND published_at"+inSpan+
			" ORDER BY published_at"+w.direction.order+" LIMIT 1 OFFSET {rows:UInt32}",
		w.params.with(within.params()).with(params{"rows": rows}), scanValue[time.Time])
	if w.direction == newestFirst {
		return span{edge, within.to}, err
	}
	return span{within.from, edge}, err
}

func (w *walk) read(ctx context.Context, s *Store, window span, limit int) ([]Delivery, error) {
	p := w.params.with(window.params()).with(params{"limit": limit})
	query := selectDeliveries + "WHERE " + w.scope + w.status + " AND created_at" + inSpan
	if w.hint != "" {
		query += " AND (endpoint_id, created_at) IN (SELECT endpoint_id, published_at FROM delivery_log WHERE " +
			w.scope + w.hint + " AND published_at" + inSpan + ")"
	}
	if w.after != nil {
		query += " AND (created_at, event_offset, event_id, delivery_id) " + w.direction.beyond +
			" ({after_at:DateTime64(6, 'UTC')}, {after_offset:Int64}, {after_event:String}, {after_delivery:UUID})"
		p = p.with(w.after.params())
	}
	order := w.direction.order
	query += " ORDER BY created_at" + order + ", event_offset" + order + ", event_id" + order + ", delivery_id" + order
	return selectAll(ctx, s, query+" LIMIT {limit:UInt32}", p, scanDelivery)
}
