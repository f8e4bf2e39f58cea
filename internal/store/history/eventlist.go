package history

import (
	"context"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// EventSummary is an event without its payload.
type EventSummary struct {
	Tenant, ID, Type, Key string
	// Time is the producer's, and PublishedAt is Kafka's.
	Time, PublishedAt time.Time
	DataBytes         int
	offset            int64
}

// Summarize leaves out the payload.
func Summarize(e *record.Event) EventSummary {
	return EventSummary{
		e.GetTenant(), e.GetId(), e.GetType(), e.GetKey(), time.UnixMicro(e.GetTime()).UTC(), storedTime(e.GetPublishedAt()), len(e.GetData()), e.GetOffset(),
	}
}

// EventQuery picks events of one tenant. Any other field that is zero picks all.
type EventQuery struct {
	Tenant, Type string
	// Since and Until bound PublishedAt: from Since, and before Until.
	Since, Until time.Time
	// Cursor is the Next of the page before.
	Cursor string
	// Limit is 20 by default and at most 1,000.
	Limit int
}

// EventPage is a page of events, newest first. Next is empty on the last page.
type EventPage struct {
	Events []EventSummary
	Next   string
}

// Events returns one page of the events that match. A cursor that it did not give is ErrBadCursor.
func (s *Store) Events(ctx context.Context, q EventQuery) (EventPage, error) {
	limit, within := pageSize(q.Limit), between(q.Since, q.Until)
	where, p := "tenant = {tenant:String} AND published_at"+inSpan, params{"tenant": q.Tenant, "type": q.Type}
	if q.Type != "" {
		where += " AND event_type = {type:String}"
	}
	if q.Cursor != "" {
		after, err := parsePosition(q.Cursor, eventCursor)
		if err != nil {
			return EventPage{}, err
		}
		within = newestFirst.from(within, after.at)
		where += " AND (published_at, event_offset, event_id) < ({after_at:DateTime64(6, 'UTC')}, {after_offset:Int64}, {after_event:String})"
		p = p.with(params{"after_at": after.at, "after_offset": after.offset, "after_event": after.eventID})
	}
	var found []EventSummary
	for _, stretch := range newestFirst.stretches(within, s.now()) {
		if stretch.isEmpty() || len(found) > limit {
			continue
		}
		more, err := s.newestEvents(ctx, where, p.with(stretch.params()), limit+1-len(found))
		if err != nil {
			return EventPage{}, err
		}
		found = append(found, more...)
	}
	if len(found) <= limit {
		return EventPage{Events: found}, nil
	}
	last := found[limit-1]
	return EventPage{Events: found[:limit], Next: position{at: last.PublishedAt, offset: last.offset, eventID: last.ID}.cursor(eventCursor)}, nil
}

func (s *Store) newestEvents(ctx context.Context, where string, p params, limit int) ([]EventSummary, error) {
	return selectAll(ctx, s, `
		SELECT tenant, event_id, event_type, key, time_micros, published_at, data_bytes, event_offset FROM event_log WHERE `+where+`
		ORDER BY published_at DESC, event_offset DESC, event_id DESC LIMIT 1 BY tenant, published_at, event_offset, event_id LIMIT {limit:UInt32}`,
		p.with(params{"limit": limit}),
		func(rows driver.Rows) (EventSummary, error) {
			var e EventSummary
			var micros int64
			var size uint32
			err := rows.Scan(&e.Tenant, &e.ID, &e.Type, &e.Key, &micros, &e.PublishedAt, &size, &e.offset)
			e.Time, e.PublishedAt, e.DataBytes = time.UnixMicro(micros).UTC(), e.PublishedAt.UTC(), int(size)
			return e, err
		})
}
