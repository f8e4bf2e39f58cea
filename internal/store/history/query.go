package history

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// params are the values of a query's {name:Type} placeholders. They travel apart from its text.
type params map[string]any

func (p params) with(more params) params {
	all := maps.Clone(p)
	maps.Copy(all, more)
	return all
}

// selectAll runs a query whose result is bounded, and scans each row.
func selectAll[T any](ctx context.Context, s *Store, query string, p params, scan func(driver.Rows) (T, error)) ([]T, error) {
	var all []T
	err := s.eachRow(ctx, query, p, func(rows driver.Rows) error {
		item, err := scan(rows)
		all = append(all, item)
		return err
	})
	if err != nil {
		return nil, err
	}
	return all, nil
}

// eachRow runs a query and calls scan at each row, while the query is open.
func (s *Store) eachRow(ctx context.Context, query string, p params, scan func(driver.Rows) error) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	var args []any
	for name, value := range p {
		if !strings.Contains(query, "{"+name+":") {
			continue
		}
		if t, ok := value.(time.Time); ok {
			value = clampTime(t).Format("2006-01-02 15:04:05.000000")
		}
		args = append(args, clickhouse.Named(name, value))
	}
	rows, err := s.conn.Query(ctx, query, args...)
	if err != nil {
		return fmt.Errorf("query ClickHouse: %w", err)
	}
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return fmt.Errorf("read a row from ClickHouse: %w", err)
		}
	}
	if err := rows.Err(); err != nil {
		return fmt.Errorf("query ClickHouse: %w", err)
	}
	return nil
}

// selectOne returns the first row, or ErrNotFound.
func selectOne[T any](ctx context.Context, s *Store, query string, p params, scan func(driver.Rows) (T, error)) (T, error) {
	all, err := selectAll(ctx, s, query, p, scan)
	if err == nil && len(all) == 0 {
		err = ErrNotFound
	}
	if err != nil {
		var zero T
		return zero, err
	}
	return all[0], nil
}

func scanValue[T any](rows driver.Rows) (T, error) {
	var value T
	err := rows.Scan(&value)
	return value, err
}

// Stored times are kept within these, which every ClickHouse time type can hold.
const (
	minMicros = 0
	maxMicros = 4102444800_000000 // 2100-01-01
)

func clampMicros(micros int64) int64 {
	return min(max(micros, minMicros), maxMicros)
}

func storedTime(micros int64) time.Time {
	return time.UnixMicro(clampMicros(micros)).UTC()
}

func clampTime(t time.Time) time.Time {
	return earliest(latest(t, storedTime(minMicros)), storedTime(maxMicros)).UTC()
}

func earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// span is a stretch of publishing time that includes both of its ends.
type span struct{ from, to time.Time }

// between is the span from since up to, but without, until. A zero time leaves that side open.
func between(since, until time.Time) span {
	if until.IsZero() {
		return span{clampTime(since), storedTime(maxMicros)}
	}
	return span{clampTime(since), clampTime(until).Add(-time.Nanosecond).Truncate(time.Microsecond)}
}

func (s span) isEmpty() bool { return s.from.After(s.to) }

func (s span) params() params { return params{"from": s.from, "to": s.to} }

// inSpan follows a column's name, and takes a span's params.
const inSpan = ` BETWEEN {from:DateTime64(6, 'UTC')} AND {to:DateTime64(6, 'UTC')}`
