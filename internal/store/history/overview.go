package history

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"github.com/google/uuid"
)

// maxPoints bounds the length of a series.
const maxPoints = 10_000

// Tally counts attempts.
type Tally struct {
	Successes, Failures int64
}

// SuccessRate is the share of attempts that succeeded, from 0 to 1, and 0 when there were none.
func (t Tally) SuccessRate() float64 {
	return float64(t.Successes) / float64(max(t.Successes+t.Failures, 1))
}

// Latency holds quantiles of the duration of attempts, each to within 1%.
type Latency struct {
	P50, P95, P99 time.Duration
}

// Hour counts the attempts that began in one hour.
type Hour struct {
	Start time.Time
	Tally
}

// Point sums up the attempts that began in one step of a series.
type Point struct {
	Start time.Time
	Tally
	Latency
}

// EndpointSummary sums up the attempts made to one endpoint.
type EndpointSummary struct {
	Tenant     string
	EndpointID uuid.UUID
	Tally
	Latency
}

// EndpointHours returns 24 hours, oldest first and ending with the one that holds now, for each of the tenant's
// endpoints that had an attempt in them.
func (s *Store) EndpointHours(ctx context.Context, tenant string, now time.Time) (map[uuid.UUID][]Hour, error) {
	const hours = 24
	last := now.UTC().Truncate(time.Hour)
	first := last.Add(-(hours - 1) * time.Hour)
	type row struct {
		endpointID uuid.UUID
		Hour
	}
	found, err := selectAll(ctx, s, `
		SELECT endpoint_id, hour, toInt64(sum(delivered)), toInt64(sum(failed)) FROM `+hoursWhere("tenant = {tenant:String} AND ")+`
		GROUP BY endpoint_id, hour`,
		span{first, last}.params().with(params{"tenant": tenant}),
		func(rows driver.Rows) (row, error) {
			var r row
			err := rows.Scan(&r.endpointID, &r.Start, &r.Successes, &r.Failures)
			return r, err
		})
	if err != nil {
		return nil, err
	}
	series := make(map[uuid.UUID][]Hour)
	for _, r := range found {
		if series[r.endpointID] == nil {
			for i := range hours {
				series[r.endpointID] = append(series[r.endpointID], Hour{Start: first.Add(time.Duration(i) * time.Hour)})
			}
		}
		series[r.endpointID][r.Start.Sub(first)/time.Hour].Tally = r.Tally
	}
	return series, nil
}

// attemptsWhere is the attempts view, with its filter inside.
func attemptsWhere(filter string) string {
	return `(SELECT tenant, endpoint_id, attempted_at, status, duration_micros / 1000 AS duration_ms FROM delivery_log FINAL
		WHERE is_attempt AND ` + filter + `
		SETTINGS do_not_merge_across_partitions_select_final = 1, use_skip_indexes_if_final = 1, use_skip_indexes_if_final_exact_mode = 0)`
}

// hoursWhere is the attempts_hourly view for a span of hours, with its filter inside. That is empty or ends in AND.
func hoursWhere(filter string) string {
	return `(WITH (SELECT (groupArrayIf((hour, version), is_summed), groupArrayIf(hour, NOT is_summed)) FROM hour_versions WHERE hour` + inSpan + `) AS hours
		SELECT tenant, endpoint_id, hour, delivered, retried + exhausted AS failed, durations FROM hour_sums FINAL
		WHERE ` + filter + `(hour, version) IN (SELECT arrayJoin(hours.1))
		UNION ALL
		SELECT tenant, endpoint_id, toStartOfHour(attempted_at) AS hour, countIf(status = 'delivered'), countIf(status != 'delivered'),
			quantilesBFloat16State(0.5, 0.95, 0.99)(duration_ms)
		FROM ` + attemptsWhere(filter+"toStartOfHour(attempted_at) IN (SELECT arrayJoin(hours.2))") + ` GROUP BY tenant, endpoint_id, hour)`
}

// These give a Tally and a Latency, from hoursWhere and from attemptsWhere.
const (
	summaryOfHours = `toInt64(sum(delivered)) AS successes, toInt64(sum(failed)) AS failures,
		CAST(quantilesBFloat16Merge(0.5, 0.95, 0.99)(durations), 'Array(Float64)') AS latency`
	summaryOfAttempts = `toInt64(countIf(status = 'delivered')), toInt64(countIf(status != 'delivered')),
		CAST(quantilesBFloat16(0.5, 0.95, 0.99)(duration_ms), 'Array(Float64)')`
)

// scanSummary reads a row of keys followed by a summary.
func scanSummary(rows driver.Rows, t *Tally, l *Latency, keys ...any) error {
	var millis []float64
	if err := rows.Scan(append(keys, &t.Successes, &t.Failures, &millis)...); err != nil {
		return err
	}
	*l = Latency{fromMillis(millis[0]), fromMillis(millis[1]), fromMillis(millis[2])}
	return nil
}

// Traffic returns, for the operator, a point for every step that overlaps the time from since to until: all tenants,
// oldest first, empty steps included. A step is whole seconds. One of whole hours is far cheaper over a long time.
func (s *Store) Traffic(ctx context.Context, since, until time.Time, step time.Duration) ([]Point, error) {
	if step < time.Second || step%time.Second != 0 || until.Sub(since)/step > maxPoints {
		return nil, fmt.Errorf("a step of %s is not whole seconds, or gives more than %d points", step, maxPoints)
	}
	first := clampTime(since).Truncate(step)
	var points []Point
	for start := first; start.Before(until); start = start.Add(step) {
		points = append(points, Point{Start: start})
	}
	if len(points) == 0 {
		return nil, nil
	}
	clock, source := "attempted_at", summaryOfAttempts+" FROM "+attemptsWhere("attempted_at"+inSpan)
	if step%time.Hour == 0 {
		clock, source = "hour", summaryOfHours+" FROM "+hoursWhere("")
	}
	type row struct {
		index int64
		Point
	}
	found, err := selectAll(ctx, s,
		"SELECT intDiv(toInt64(toUnixTimestamp("+clock+")) - {first:Int64}, {step:Int64}) AS i, "+source+" GROUP BY i",
		between(first, points[len(points)-1].Start.Add(step)).params().with(params{"first": first.Unix(), "step": int64(step / time.Second)}),
		func(rows driver.Rows) (row, error) {
			var r row
			err := scanSummary(rows, &r.Tally, &r.Latency, &r.index)
			return r, err
		})
	if err != nil {
		return nil, err
	}
	for _, r := range found {
		points[r.index].Tally, points[r.index].Latency = r.Tally, r.Latency
	}
	return points, nil
}

// WorstEndpoints returns, for the operator, the endpoints of all tenants with the most failed attempts from the hour
// that holds since. One with no failure is left out.
func (s *Store) WorstEndpoints(ctx context.Context, since time.Time, limit int) ([]EndpointSummary, error) {
	return selectAll(ctx, s, `
		SELECT tenant, endpoint_id, `+summaryOfHours+` FROM `+hoursWhere("")+`
		GROUP BY tenant, endpoint_id HAVING failures > 0 ORDER BY failures DESC, successes, endpoint_id LIMIT {limit:UInt32}`,
		between(since.Truncate(time.Hour), time.Time{}).params().with(params{"limit": pageSize(limit)}),
		func(rows driver.Rows) (EndpointSummary, error) {
			var e EndpointSummary
			err := scanSummary(rows, &e.Tally, &e.Latency, &e.Tenant, &e.EndpointID)
			return e, err
		})
}

func fromMillis(millis float64) time.Duration {
	return time.Duration(math.Round(millis*1000)) * time.Microsecond
}
