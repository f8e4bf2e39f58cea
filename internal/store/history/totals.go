package history

import (
	"context"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// Counts says how much history holds, across tenants.
type Counts struct {
	Events, Attempts int64
	// These count deliveries.
	Pending, InFlight, Delivered, Exhausted int64
}

// Counts reads all of history, so it suits a benchmark or a test rather than a page.
func (s *Store) Counts(ctx context.Context) (Counts, error) {
	return selectOne(ctx, s, `
		SELECT
			toInt64(assumeNotNull((SELECT count() FROM events))), toInt64(assumeNotNull((SELECT count() FROM attempts))),
			toInt64(countIf(status = 'pending')), toInt64(countIf(status = 'in_flight')),
			toInt64(countIf(status = 'delivered')), toInt64(countIf(status = 'exhausted'))
		FROM deliveries`, nil,
		func(rows driver.Rows) (Counts, error) {
			var c Counts
			err := rows.Scan(&c.Events, &c.Attempts, &c.Pending, &c.InFlight, &c.Delivered, &c.Exhausted)
			return c, err
		})
}

// Delivered counts the deliveries with a successful attempt, of the events whose IDs begin with the prefix.
func (s *Store) Delivered(ctx context.Context, eventIDPrefix string) (int64, error) {
	return selectOne(ctx, s, `
		SELECT toInt64(uniqExact(delivery_id)) FROM attempts WHERE outcome = 'delivered' AND startsWith(event_id, {prefix:String})`,
		params{"prefix": eventIDPrefix}, scanValue[int64])
}

// DiskUsage is the bytes that history takes on one server's disk, indexes included.
type DiskUsage struct {
	// Events is events with their payloads. Deliveries is all the rest: deliveries, attempts and hourly sums.
	Events, Deliveries int64
}

// DiskUsage counts the live parts. Recent ones shrink somewhat as the server merges them.
func (s *Store) DiskUsage(ctx context.Context) (DiskUsage, error) {
	return selectOne(ctx, s, `
		SELECT toInt64(sumIf(bytes_on_disk, table = 'event_log')), toInt64(sumIf(bytes_on_disk, table != 'event_log'))
		FROM system.parts WHERE database = currentDatabase() AND active`, nil,
		func(rows driver.Rows) (DiskUsage, error) {
			var u DiskUsage
			err := rows.Scan(&u.Events, &u.Deliveries)
			return u, err
		})
}
