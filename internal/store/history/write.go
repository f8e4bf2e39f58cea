package history

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	chcolumn "github.com/ClickHouse/clickhouse-go/v2/lib/column"
	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Write stores the batch and leaves its rows in it. After a failure, some of it may be stored: write it again.
func (s *Store) Write(ctx context.Context, b *Batch) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	// The server would copy every payload to put them in the table's order.
	slices.SortFunc(b.events, func(x, y *record.Event) int {
		return cmp.Or(cmp.Compare(x.GetTenant(), y.GetTenant()), cmp.Compare(x.GetPublishedAt(), y.GetPublishedAt()),
			cmp.Compare(x.GetOffset(), y.GetOffset()), cmp.Compare(x.GetId(), y.GetId()))
	})
	// Events go first, so that nobody finds a delivery whose payload is still on its way.
	if err := insert(ctx, s, "event_log", b.events, eventColumns); err != nil {
		return err
	}
	if err := insert(ctx, s, "delivery_log", b.states, stateColumns); err != nil {
		return err
	}
	if err := insert(ctx, s, "epoch_ends", b.ends, epochEndColumns); err != nil {
		return err
	}
	return s.markHours(ctx, b.states)
}

// markHours tells the hourly view which hours have gained attempts. It must follow their insert: a sum made in between
// is then outdated by the mark. The current hour has no sum to outdate, so one mark is enough for it.
func (s *Store) markHours(ctx context.Context, states []state) error {
	hours := make(map[int64]bool)
	for i := range states {
		if states[i].isAttempt {
			hours[clampMicros(states[i].attemptedAt)/time.Hour.Microseconds()*3600] = true
		}
	}
	now := s.now()
	current := now.Truncate(time.Hour).Unix()
	if s.markedHour.Load() == current {
		delete(hours, current)
	}
	err := insert(ctx, s, "hour_marks", slices.Collect(maps.Keys(hours)), func(rows []int64) []column {
		return []column{
			columnOf("hour", rows, func(hour *int64) time.Time { return time.Unix(*hour, 0) }),
			columnOf("marked_at", rows, func(*int64) time.Time { return now }),
		}
	})
	if err == nil && hours[current] {
		s.markedHour.Store(current)
	}
	return err
}

// column is a slice of one column's values, in a type that the driver appends without reflection on each.
type column struct {
	name   string
	values any
}

func columnOf[R, V any](name string, rows []R, value func(*R) V) column {
	values := make([]V, len(rows))
	for i := range rows {
		values[i] = value(&rows[i])
	}
	return column{name, values}
}

func insert[R any](ctx context.Context, s *Store, table string, rows []R, split func([]R) []column) error {
	if len(rows) == 0 {
		return nil
	}
	columns := split(rows)
	names := make([]string, len(columns))
	for i, c := range columns {
		names[i] = c.name
	}
	batch, err := s.conn.PrepareBatch(s.tuned(ctx, forInsert), "INSERT INTO "+table+" ("+strings.Join(names, ", ")+")")
	if err != nil {
		return fmt.Errorf("insert into ClickHouse table %s: %w", table, err)
	}
	defer batch.Close()
	for i, c := range columns {
		if err := fillColumn(batch.Columns()[i], c.values); err != nil {
			return fmt.Errorf("fill ClickHouse column %s.%s: %w", table, c.name, err)
		}
	}
	if err := batch.Send(); err != nil {
		return fmt.Errorf("insert into ClickHouse table %s: %w", table, err)
	}
	return nil
}

// blank is only ever read, so it takes no memory.
var blank [32 << 20]byte

// fillColumn makes room for payloads first. The driver would grow its buffer a quarter at a time and so copy them five
// times over, and it has no way to reserve room but to take one large value and forget it.
func fillColumn(to chcolumn.Interface, values any) error {
	if payloads, ok := values.([][]byte); ok {
		size := 0
		for _, payload := range payloads {
			size += len(payload)
		}
		if err := to.AppendRow(blank[:min(size, len(blank))]); err != nil {
			return err
		}
		to.Reset()
	}
	_, err := to.Append(values)
	return err
}

func eventColumns(rows []*record.Event) []column {
	type event = *record.Event
	return []column{
		columnOf("tenant", rows, func(e *event) string { return (*e).GetTenant() }),
		columnOf("published_at", rows, func(e *event) time.Time { return storedTime((*e).GetPublishedAt()) }),
		columnOf("event_offset", rows, func(e *event) int64 { return (*e).GetOffset() }),
		columnOf("event_id", rows, func(e *event) string { return (*e).GetId() }),
		columnOf("event_type", rows, func(e *event) string { return (*e).GetType() }),
		columnOf("key", rows, func(e *event) string { return (*e).GetKey() }),
		columnOf("time_micros", rows, func(e *event) int64 { return (*e).GetTime() }),
		columnOf("data", rows, func(e *event) []byte { return (*e).GetData() }),
		columnOf("data_bytes", rows, func(e *event) uint32 { return uint32(len((*e).GetData())) }),
		columnOf("traceparent", rows, func(e *event) string { return (*e).GetTraceparent() }),
		columnOf("tracestate", rows, func(e *event) string { return (*e).GetTracestate() }),
		columnOf("generation", rows, func(e *event) int64 { return (*e).GetGeneration() }),
	}
}

func stateColumns(rows []state) []column {
	return []column{
		columnOf("tenant", rows, func(r *state) string { return r.tenant }),
		columnOf("endpoint_id", rows, func(r *state) uuid.UUID { return r.endpointID }),
		columnOf("published_at", rows, func(r *state) time.Time { return storedTime(r.publishedAt) }),
		columnOf("event_offset", rows, func(r *state) int64 { return r.eventOffset }),
		columnOf("delivery_id", rows, func(r *state) uuid.UUID { return r.deliveryID }),
		columnOf("event_id", rows, func(r *state) string { return r.eventID }),
		columnOf("event_type", rows, func(r *state) string { return r.eventType }),
		columnOf("epoch", rows, func(r *state) uint32 { return r.epoch }),
		columnOf("ladder", rows, func(r *state) int64 { return r.ladder }),
		columnOf("status", rows, func(r *state) int8 { return r.status }),
		columnOf("attempts", rows, func(r *state) uint16 { return r.attempts }),
		columnOf("next_retry_at", rows, func(r *state) time.Time { return storedTime(r.nextRetryAt) }),
		columnOf("attempted_at", rows, func(r *state) time.Time { return storedTime(r.attemptedAt) }),
		columnOf("status_code", rows, func(r *state) uint16 { return r.statusCode }),
		columnOf("error", rows, func(r *state) string { return r.errorText }),
		columnOf("is_attempt", rows, func(r *state) bool { return r.isAttempt }),
		columnOf("duration_micros", rows, func(r *state) uint32 { return r.durationMicros }),
		columnOf("error_kind", rows, func(r *state) string { return r.errorKind }),
		columnOf("response_body", rows, func(r *state) string { return r.responseBody }),
	}
}

func epochEndColumns(rows []epochEnd) []column {
	return []column{
		columnOf("tenant", rows, func(r *epochEnd) string { return r.tenant }),
		columnOf("endpoint_id", rows, func(r *epochEnd) uuid.UUID { return r.endpointID }),
		columnOf("epoch", rows, func(r *epochEnd) uint32 { return r.epoch }),
		columnOf("ended_at", rows, func(r *epochEnd) time.Time { return r.at }),
	}
}
