package history

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
)

// maxWindowRows bounds the server's memory for one step of a walk.
const maxWindowRows = 100_000

type direction struct {
	order string
	sign  int
}

var (
	newestFirst = direction{" DESC", -1}
	oldestFirst = direction{" ASC", 1}
)

// compare is negative if a comes before b.
func (d direction) compare(a, b position) int { return d.sign * a.compare(b) }

// stretches cuts a span into the day that comes first, the week after it, and the rest; any may be empty. A query
// reads from every part that its time covers, even if the first few hold all that it returns.
func (d direction) stretches(rest span, now time.Time) []span {
	var all []span
	for _, reach := range []time.Duration{24 * time.Hour, 7 * 24 * time.Hour} {
		near := rest
		if d == newestFirst {
			near.from = latest(rest.from, earliest(rest.to, now).Add(-reach))
		} else {
			near.to = earliest(rest.to, rest.from.Add(reach))
		}
		all, rest = append(all, near), d.beyond(rest, near)
	}
	return append(all, rest)
}

// beyond is what remains of a span after a window at its start.
func (d direction) beyond(rest, window span) span {
	if d == newestFirst {
		return span{rest.from, window.from.Add(-time.Microsecond)}
	}
	return span{window.to.Add(time.Microsecond), rest.to}
}

// from is what remains of a span from a time on.
func (d direction) from(rest span, at time.Time) span {
	if d == newestFirst {
		return span{rest.from, earliest(rest.to, at)}
	}
	return span{latest(rest.from, at), rest.to}
}

// upTo is the start of a span, up to a time in it.
func (d direction) upTo(rest span, at time.Time) span {
	if d == newestFirst {
		return span{at, rest.to}
	}
	return span{rest.from, at}
}

// walk goes through deliveries in publishing order, one window of time after another, because a delivery's status is
// known only once all its rows have been read.
type walk struct {
	direction direction
	// scope holds for every row of every wanted delivery.
	scope  string
	params params
	// wanted, if set, picks among the deliveries, once those of the epochs before open are cut off.
	wanted func(*Delivery) bool
	open   openEpochs
	// hint, if set, holds for some row of every wanted delivery, none of which is delivered. It lets a walk skip healthy stretches.
	hint string
	// within is the time to cover, and after is how far the walk has come.
	within span
	after  *position
}

func (s *Store) newWalk(ctx context.Context, q DeliveryQuery, d direction) (w *walk, err error) {
	w = &walk{
		direction: d,
		scope:     "tenant = {tenant:String}",
		params:    params{"tenant": q.Tenant, "endpoint": q.EndpointID, "type": q.EventType, "event": q.EventID},
		within:    between(q.Since, q.Until),
	}
	if q.Cursor != "" {
		if w.after, err = parsePosition(q.Cursor, deliveryCursor); err != nil {
			return nil, err
		}
	}
	if q.EndpointID != uuid.Nil {
		w.scope += " AND endpoint_id = {endpoint:UUID}"
	}
	if q.Status != "" {
		w.wanted = func(d *Delivery) bool { return d.Status == q.Status }
		w.open, err = s.openEpochs(ctx, w.scope, w.params)
	}
	if q.EventType != "" {
		w.scope += " AND event_type = {type:String}"
	}
	if q.EventID != "" {
		w.scope += " AND event_id = {event:String}"
		return w, err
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
	return w, err
}

// next returns the next n deliveries, or fewer at the end.
func (w *walk) next(ctx context.Context, s *Store, n int) ([]Delivery, error) {
	if w.after != nil {
		w.within = w.direction.from(w.within, w.after.at)
	}
	stretches, step, stepCtx := w.direction.stretches(w.within, s.now()), w.readFirstRows, ctx
	switch {
	case w.params["event"] != "":
		stretches, stepCtx = []span{w.within}, s.tuned(ctx, forID)
	case w.hint != "":
		step = w.readWhereHinted
	case w.params["endpoint"] != uuid.Nil && w.params["type"] == "":
		stepCtx = s.tuned(ctx, forPage) // The sort key gives these rows in order, so the read stops early.
	}
	var found []DeliveryWithAttempts
	for rows := 4 * n; len(found) < n && len(stretches) > 0; {
		if stretches[0].isEmpty() {
			stretches = stretches[1:]
			continue
		}
		more, covered, err := step(stepCtx, s, stretches[0], rows, n-len(found))
		if err != nil {
			return nil, err
		}
		if covered != stretches[0] {
			rows = min(rows*16, maxWindowRows)
		}
		found, stretches[0] = append(found, more...), w.direction.beyond(stretches[0], covered)
	}
	if len(found) > 0 {
		w.after = new(found[len(found)-1].position())
	}
	if w.wanted == nil {
		if err := s.cutOff(ctx, found); err != nil {
			return nil, err
		}
	}
	return withoutAttempts(found), nil
}

// readFirstRows reads about so many rows from the start of a stretch, and says what time that covered.
func (w *walk) readFirstRows(ctx context.Context, s *Store, stretch span, rows, limit int) ([]DeliveryWithAttempts, span, error) {
	q := w.query(stretch, limit)
	q.maxRows = rows
	found, edge, err := s.readStates(ctx, q)
	if err != nil || edge.IsZero() {
		return found, stretch, err
	}
	if len(found) < limit { // The read ended within a millisecond, which may hold any number of rows.
		var tied []DeliveryWithAttempts
		tied, _, err = s.readStates(ctx, w.query(span{edge, edge}, limit-len(found)))
		found = append(found, tied...)
	}
	return found, w.direction.upTo(stretch, edge), err
}

// readWhereHinted covers the start of a stretch that has about so many hinted rows. The server leaves out the
// deliveries that succeeded in the end, which are most.
func (w *walk) readWhereHinted(ctx context.Context, s *Store, stretch span, rows, limit int) ([]DeliveryWithAttempts, span, error) {
	const table = " FROM delivery_log WHERE "
	scope := w.scope + " AND published_at" + inSpan
	edge, err := selectOne(ctx, s, "SELECT published_at"+table+scope+w.hint+" ORDER BY published_at"+w.direction.order+" LIMIT 1 OFFSET {rows:UInt32}",
		w.params.with(stretch.params()).with(params{"rows": rows}), scanValue[time.Time])
	if err == nil {
		stretch = w.direction.upTo(stretch, edge)
	} else if !errors.Is(err, ErrNotFound) {
		return nil, stretch, err
	}
	q := w.query(stretch, limit)
	q.filter = "WHERE " + scope + " AND (endpoint_id, published_at, delivery_id) IN (SELECT endpoint_id, published_at, delivery_id" + table + scope +
		" AND (endpoint_id, published_at) IN (SELECT endpoint_id, published_at" + table + scope + w.hint + ")" +
		" GROUP BY ALL HAVING max(ladder * 2 + (status = 'delivered')) % 2 = 0)"
	found, _, err := s.readStates(ctx, q)
	return found, stretch, err
}

func (w *walk) query(window span, limit int) stateQuery {
	return stateQuery{
		filter: "PREWHERE " + w.scope + " AND published_at" + inSpan, params: w.params.with(window.params()), direction: w.direction, limit: limit,
		wanted: func(d *Delivery) bool {
			w.open.cutOff(d)
			return (w.wanted == nil || w.wanted(d)) && (w.after == nil || w.direction.compare(*w.after, d.position()) < 0)
		},
	}
}
