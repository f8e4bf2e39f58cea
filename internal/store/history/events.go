package history

import (
	"context"
	"errors"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// ErrPayloadExpired means that a delivery is in history and its event is not.
var ErrPayloadExpired = errors.New("the event's payload is no longer stored: it has passed retention")

// eventKey names one of a tenant's events. The ID alone does not: it may be accepted again later.
type eventKey struct {
	publishedAt int64
	id          string
}

func (d *Delivery) eventKey() eventKey { return eventKey{d.CreatedAt.UnixMicro(), d.EventID} }

// Event returns the event of a delivery that this Store returned, as it was published, or ErrPayloadExpired.
func (s *Store) Event(ctx context.Context, d Delivery) (*record.Event, error) {
	events, err := s.events(ctx, d.Tenant, []eventKey{d.eventKey()})
	if err != nil {
		return nil, err
	}
	if event := events[d.eventKey()]; event != nil {
		return event, nil
	}
	return nil, ErrPayloadExpired
}

// amongKeys picks rows of event_log or delivery_log, and takes keyParams. The span lets the sort key narrow the search.
const amongKeys = `tenant = {tenant:String} AND published_at` + inSpan + `
	AND (toUnixTimestamp64Micro(published_at), event_id) IN (SELECT arrayJoin(arrayZip({times:Array(Int64)}, {ids:Array(String)})))`

// keyParams takes at least one key, oldest first.
func keyParams(tenant string, keys []eventKey) params {
	times, ids := make([]int64, len(keys)), make([]string, len(keys))
	for i, key := range keys {
		times[i], ids[i] = key.publishedAt, key.id
	}
	return params{"tenant": tenant, "from": storedTime(times[0]), "to": storedTime(times[len(times)-1]), "times": times, "ids": ids}
}

// events fetches those of the events that are still stored.
func (s *Store) events(ctx context.Context, tenant string, keys []eventKey) (map[eventKey]*record.Event, error) {
	found, err := selectAll(ctx, s, selectEvents+amongKeys+" LIMIT 1 BY published_at, event_id", keyParams(tenant, keys), scanEvent)
	events := make(map[eventKey]*record.Event, len(found))
	for _, e := range found {
		events[eventKey{e.GetPublishedAt(), e.GetId()}] = e
	}
	return events, err
}

const selectEvents = `SELECT tenant, published_at, event_offset, event_id, event_type, key, time_micros, data, traceparent, tracestate
	FROM event_log WHERE `

func scanEvent(rows driver.Rows) (*record.Event, error) {
	var publishedAt time.Time
	var data string
	e := new(record.Event)
	err := rows.Scan(&e.Tenant, &publishedAt, &e.Offset, &e.Id, &e.Type, &e.Key, &e.Time, &data, &e.Traceparent, &e.Tracestate)
	e.PublishedAt, e.Data = publishedAt.UnixMicro(), []byte(data)
	return e, err
}
