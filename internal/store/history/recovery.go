package history

import (
	"context"
	"slices"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Recovery goes page by page, and no query is open while the caller works, so it may be as slow as it likes.
const (
	recoveryPage = 2000
	// payloadBudget bounds the payload bytes held at once.
	payloadBudget = 8 << 20
)

// sizedKey is an event's key with its offset and the size of its payload.
type sizedKey struct {
	eventKey
	offset int64
	bytes  uint32
}

const selectSizedKeys = "SELECT toUnixTimestamp64Micro(published_at), event_id, event_offset, data_bytes FROM event_log WHERE "

func scanSizedKey(rows driver.Rows) (sizedKey, error) {
	var k sizedKey
	err := rows.Scan(&k.publishedAt, &k.id, &k.offset, &k.bytes)
	return k, err
}

// EachExhausted calls fn for every exhausted delivery of an endpoint, oldest first, and stops at its first error. An
// unfinished delivery of an epoch below currentEpoch counts, even if history has not yet heard that the epoch ended.
// The event is nil when its payload has expired.
func (s *Store) EachExhausted(ctx context.Context, tenant string, endpointID uuid.UUID, currentEpoch uint32, fn func(Delivery, *record.Event) error) error {
	return s.Consistently(ctx, func(s *Store) error { return s.eachExhausted(ctx, tenant, endpointID, currentEpoch, fn) })
}

func (s *Store) eachExhausted(ctx context.Context, tenant string, endpointID uuid.UUID, currentEpoch uint32, fn func(Delivery, *record.Event) error) error {
	w, err := s.newWalk(ctx, DeliveryQuery{Tenant: tenant, EndpointID: endpointID, Status: Exhausted}, oldestFirst)
	if err != nil {
		return err
	}
	w.hint, w.open[endpointID] = " AND status != 'delivered'", max(w.open[endpointID], currentEpoch)
	for {
		deliveries, err := w.next(ctx, s, recoveryPage)
		if err != nil || len(deliveries) == 0 {
			return err
		}
		keys, err := s.sizedKeysOf(ctx, tenant, deliveries)
		if err != nil {
			return err
		}
		err = s.eachEvent(ctx, tenant, keys, func(i int, event *record.Event) error { return fn(deliveries[i], event) })
		if err != nil {
			return err
		}
	}
}

// EachMissed calls fn for every stored event of the tenant, published from since and before until, whose delivery to
// the endpoint is neither delivered nor still open: there is none, or it is exhausted, or its epoch is below
// currentEpoch. It goes oldest first and stops at fn's first error. A zero time leaves that side open. Whether the
// endpoint subscribes to an event is for the caller to say.
func (s *Store) EachMissed(ctx context.Context, tenant string, endpointID uuid.UUID, currentEpoch uint32, since, until time.Time, fn func(*record.Event) error) error {
	return s.Consistently(ctx, func(s *Store) error {
		return s.eachMissed(ctx, tenant, endpointID, currentEpoch, between(since, until), fn)
	})
}

func (s *Store) eachMissed(ctx context.Context, tenant string, endpointID uuid.UUID, currentEpoch uint32, rest span, fn func(*record.Event) error) error {
	after := sizedKey{eventKey: eventKey{publishedAt: minMicros - 1}}
	for !rest.isEmpty() {
		keys, err := selectAll(ctx, s, selectSizedKeys+`tenant = {tenant:String} AND published_at`+inSpan+`
			AND (toUnixTimestamp64Micro(published_at), event_offset, event_id) > ({after_at:Int64}, {after_offset:Int64}, {after_id:String})
			ORDER BY published_at, event_offset, event_id LIMIT {limit:UInt32}`,
			rest.params().with(params{
				"tenant": tenant, "after_at": after.publishedAt, "after_offset": after.offset, "after_id": after.id, "limit": recoveryPage,
			}),
			scanSizedKey)
		if err != nil || len(keys) == 0 {
			return err
		}
		keys = slices.CompactFunc(keys, func(a, b sizedKey) bool { return a.eventKey == b.eventKey })
		after = keys[len(keys)-1]
		rest.from = storedTime(after.publishedAt)

		if keys, err = s.dropServed(ctx, tenant, endpointID, currentEpoch, keys); err != nil {
			return err
		}
		err = s.eachEvent(ctx, tenant, keys, func(_ int, event *record.Event) error {
			if event == nil {
				return nil // It expired since it was listed.
			}
			return fn(event)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// dropServed removes the events that the endpoint has received or is still going to.
func (s *Store) dropServed(ctx context.Context, tenant string, endpointID uuid.UUID, currentEpoch uint32, keys []sizedKey) ([]sizedKey, error) {
	const endpoint = "tenant = {tenant:String} AND endpoint_id = {endpoint:UUID}"
	p := keyParams(tenant, bareKeys(keys)).with(params{"endpoint": endpointID})
	open, err := s.openEpochs(ctx, endpoint, p)
	if err != nil {
		return nil, err
	}
	open[endpointID] = max(open[endpointID], currentEpoch)
	found, _, err := s.readStates(ctx, stateQuery{
		filter: "WHERE " + endpoint + " AND " + amongKeys, params: p, direction: oldestFirst, limit: len(keys),
		wanted: func(d *Delivery) bool { open.cutOff(d); return d.Status != Exhausted },
	})
	served := make(map[eventKey]bool, len(found))
	for i := range found {
		served[found[i].eventKey()] = true
	}
	return slices.DeleteFunc(keys, func(k sizedKey) bool { return served[k.eventKey] }), err
}

// sizedKeysOf returns a key for each delivery.
func (s *Store) sizedKeysOf(ctx context.Context, tenant string, deliveries []Delivery) ([]sizedKey, error) {
	keys := make([]sizedKey, len(deliveries))
	for i := range deliveries {
		keys[i].eventKey = deliveries[i].eventKey()
	}
	stored, err := selectAll(ctx, s, selectSizedKeys+amongKeys, keyParams(tenant, bareKeys(keys)), scanSizedKey)
	sizes := make(map[eventKey]uint32, len(stored))
	for _, k := range stored {
		sizes[k.eventKey] = k.bytes
	}
	for i := range keys {
		keys[i].bytes = sizes[keys[i].eventKey]
	}
	return keys, err
}

// eachEvent calls fn with the index of each key and its event, or nil if that is not stored.
func (s *Store) eachEvent(ctx context.Context, tenant string, keys []sizedKey, fn func(int, *record.Event) error) error {
	for start := 0; start < len(keys); {
		end := start + fitBudget(keys[start:])
		events, err := s.events(ctx, tenant, bareKeys(keys[start:end]))
		if err != nil {
			return err
		}
		for ; start < end; start++ {
			if err := fn(start, events[keys[start].eventKey]); err != nil {
				return err
			}
		}
	}
	return nil
}

// fitBudget says how many of the first keys to fetch at once: at least one.
func fitBudget(keys []sizedKey) int {
	total := 0
	for i, k := range keys {
		if total += int(k.bytes); total > payloadBudget {
			return max(i, 1)
		}
	}
	return len(keys)
}

func bareKeys(keys []sizedKey) []eventKey {
	bare := make([]eventKey, len(keys))
	for i, k := range keys {
		bare[i] = k.eventKey
	}
	return bare
}
