package history

import (
	"context"
	"slices"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// unfinishedPage is larger than recoveryPage, because most of what is read is only counted.
const unfinishedPage = 10_000

// wasOpen holds for some row of every unfinished delivery.
const wasOpen = " AND status IN ('pending', 'in_flight')"

// Stretch is a tenant's events, published from Since and before Until.
type Stretch struct {
	Tenant       string
	Since, Until time.Time
}

// OpenStretches lists the next tenants that may have unfinished deliveries of events published since a time, in order, and
// says where to look for them. It is empty after the last.
func (s *Store) OpenStretches(ctx context.Context, afterTenant string, since time.Time) ([]Stretch, error) {
	return selectAll(ctx, s, `
		SELECT tenant, min(published_at), addMicroseconds(max(published_at), 1) FROM delivery_log
		WHERE tenant > {after:String} AND published_at`+inSpan+wasOpen+`
		GROUP BY tenant ORDER BY tenant LIMIT 100 SETTINGS optimize_aggregation_in_order = 1`,
		between(since, time.Time{}).params().with(params{"after": afterTenant}),
		func(rows driver.Rows) (st Stretch, err error) {
			err = rows.Scan(&st.Tenant, &st.Since, &st.Until)
			return st, err
		})
}

// EachUnfinished visits the pending and in-flight deliveries of a stretch, a page at a time and oldest first.
func (s *Store) EachUnfinished(ctx context.Context, in Stretch, visit func([]Delivery) error) error {
	w, err := s.newWalk(ctx, DeliveryQuery{Tenant: in.Tenant, Since: in.Since, Until: in.Until, Status: Pending}, oldestFirst)
	if err != nil {
		return err
	}
	w.wanted, w.hint = (*Delivery).isOpen, wasOpen
	return s.eachPage(ctx, w, visit)
}

// EachCutOff is EachUnfinished for the deliveries that count as exhausted because their epoch has ended, although their
// events were published after that.
func (s *Store) EachCutOff(ctx context.Context, end EpochEnd, visit func([]Delivery) error) error {
	w, err := s.newWalk(ctx, DeliveryQuery{Tenant: end.Tenant, EndpointID: end.EndpointID, Since: end.At, Status: Pending}, oldestFirst)
	if err != nil {
		return err
	}
	w.open, w.hint = nil, wasOpen
	w.wanted = func(d *Delivery) bool { return d.isOpen() && d.Epoch <= end.Epoch }
	return s.eachPage(ctx, w, visit)
}

func (s *Store) eachPage(ctx context.Context, w *walk, visit func([]Delivery) error) error {
	return s.Consistently(ctx, func(s *Store) error {
		for {
			page, err := w.next(ctx, s, unfinishedPage)
			if err != nil || len(page) == 0 {
				return err
			}
			if err := visit(page); err != nil || len(page) < unfinishedPage {
				return err
			}
		}
	})
}

// WithEvents visits each of one tenant's deliveries, which must be oldest first, with its event. That is nil if it is not stored.
func (s *Store) WithEvents(ctx context.Context, deliveries []Delivery, visit func(Delivery, *record.Event) error) error {
	for page := range slices.Chunk(deliveries, recoveryPage) {
		keys, err := s.sizedKeysOf(ctx, page[0].Tenant, page)
		if err == nil {
			err = s.eachEvent(ctx, page[0].Tenant, keys, func(i int, e *record.Event) error { return visit(page[i], e) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Record is the delivery as a stage would hold it. Without its event, it serves only to write an outcome.
func (d *Delivery) Record(e *record.Event) *record.Delivery {
	if e == nil {
		e = &record.Event{Tenant: d.Tenant, Id: d.EventID, Type: d.EventType, PublishedAt: d.CreatedAt.UnixMicro(), Offset: d.eventOffset}
	}
	held := &record.Delivery{Id: d.ID[:], EndpointId: d.EndpointID[:], Event: e, Epoch: d.Epoch, Ladder: d.Ladder, Attempts: uint32(d.AttemptCount)}
	if !d.NextRetryAt.IsZero() {
		held.NotBefore = d.NextRetryAt.UnixMicro()
	}
	if !d.LastAttemptAt.IsZero() {
		held.Last = &record.LastAttempt{At: d.LastAttemptAt.UnixMicro(), StatusCode: uint32(d.LastResponseStatus), Error: d.LastError}
	}
	return held
}

// EpochEnd is the latest time that an endpoint was disabled or deleted.
type EpochEnd struct {
	Tenant     string
	EndpointID uuid.UUID
	Epoch      uint32
	At         time.Time
}

// EpochEndsAfter lists the next ones after an endpoint, in ClickHouse's order of IDs. It is empty after the last.
func (s *Store) EpochEndsAfter(ctx context.Context, after uuid.UUID) ([]EpochEnd, error) {
	return selectAll(ctx, s, `
		SELECT any(tenant), endpoint_id, max(epoch), argMax(ended_at, epoch) FROM epoch_ends WHERE endpoint_id > {after:UUID}
		GROUP BY endpoint_id ORDER BY endpoint_id LIMIT 10000`, params{"after": after},
		func(rows driver.Rows) (end EpochEnd, err error) {
			err = rows.Scan(&end.Tenant, &end.EndpointID, &end.Epoch, &end.At)
			return end, err
		})
}

// Lacks reports, for each of up to 2,000 events of any tenants, whether it is missing from history.
func (s *Store) Lacks(ctx context.Context, events []*record.Event) ([]bool, error) {
	if len(events) == 0 {
		return nil, nil
	}
	type key struct {
		tenant string
		eventKey
	}
	tenants, ids, times := make([]string, len(events)), make([]string, len(events)), make([]int64, len(events))
	for i, e := range events {
		tenants[i], ids[i], times[i] = e.Tenant, e.Id, clampMicros(e.PublishedAt)
	}
	found, err := selectAll(ctx, s, `
		SELECT DISTINCT tenant, toUnixTimestamp64Micro(published_at), event_id FROM event_log
		WHERE tenant IN {tenants:Array(String)} AND published_at`+inSpan+` AND (tenant, toUnixTimestamp64Micro(published_at), event_id) IN
			(SELECT arrayJoin(arrayZip({tenants:Array(String)}, {times:Array(Int64)}, {ids:Array(String)})))`,
		params{"tenants": tenants, "ids": ids, "times": times, "from": storedTime(slices.Min(times)), "to": storedTime(slices.Max(times))},
		func(rows driver.Rows) (k key, err error) {
			err = rows.Scan(&k.tenant, &k.publishedAt, &k.id)
			return k, err
		})
	stored, lacks := make(map[key]bool, len(found)), make([]bool, len(events))
	for _, k := range found {
		stored[k] = true
	}
	for i := range events {
		lacks[i] = !stored[key{tenants[i], eventKey{times[i], ids[i]}}]
	}
	return lacks, err
}
