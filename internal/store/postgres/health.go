package postgres

import (
	"cmp"
	"context"
	"fmt"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// HealthReport is an endpoint's health under one value of its HealthResets.
type HealthReport struct {
	EndpointID uuid.UUID
	// Partition is that of the lane that reports.
	Partition int32
	Resets    uint32
	endpoint.Health
}

// SaveHealth stores reports, one for each endpoint, and puts the suspensions that they begin or end in the outbox. A
// report from before the latest reset changes nothing.
func (s *Store) SaveHealth(ctx context.Context, reports []HealthReport) (changes []EpisodeChange, err error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	n := len(reports)
	ids, partitions, resets, failures := make([][16]byte, n), make([]int32, n), make([]uint32, n), make([]int, n)
	suspended, succeeded, failed, resumed := make([]optionalTime, n), make([]optionalTime, n), make([]optionalTime, n), make([]optionalTime, n)
	rates, concurrencies := make([]float64, n), make([]int, n)
	for i, r := range reports {
		ids[i], partitions[i], resets[i], failures[i] = r.EndpointID, r.Partition, r.Resets, r.ConsecutiveFailures
		suspended[i], succeeded[i], failed[i] = optionalTime(r.SuspendedAt), optionalTime(r.LastSuccessAt), optionalTime(r.LastFailureAt)
		resumed[i], rates[i], concurrencies[i] = optionalTime(r.ResumedAt), r.Learned.Rate, r.Learned.Concurrency
	}
	// A batch is one transaction. Only a success or a reset ends a suspension, so it keeps its start although a new
	// owner reports before it has read that, or the endpoint has lanes on two partitions. One from before the latest
	// success is over.
	var batch pgx.Batch
	batch.Queue(`
		INSERT INTO endpoint_health AS h (endpoint_id, resets, consecutive_failures, suspended_at, last_success_at, last_failure_at, partition,
			resumed_at, learned_rate, learned_concurrency)
		SELECT * FROM unnest($1::uuid[], $2::int[], $3::int[], $4::timestamptz[], $5::timestamptz[], $6::timestamptz[], $7::int[],
			$8::timestamptz[], $9::float8[], $10::int[])
		ORDER BY 1
		ON CONFLICT (endpoint_id) DO UPDATE SET
			partition = excluded.partition, resets = excluded.resets,
			(suspended_at, consecutive_failures) = (
				SELECT CASE WHEN goes_on THEN h.suspended_at WHEN excluded.suspended_at > coalesce(h.last_success_at, '-infinity') THEN excluded.suspended_at END,
					greatest(CASE WHEN goes_on THEN h.consecutive_failures END, excluded.consecutive_failures)
				FROM (SELECT h.suspended_at IS NOT NULL AND h.resets = excluded.resets
					AND coalesce(excluded.last_success_at, '-infinity') <= coalesce(h.last_success_at, '-infinity') AS goes_on) AS suspension),
			last_success_at = greatest(h.last_success_at, excluded.last_success_at),
			last_failure_at = greatest(h.last_failure_at, excluded.last_failure_at),
			resumed_at = greatest(h.resumed_at, excluded.resumed_at),
			learned_rate = excluded.learned_rate, learned_concurrency = excluded.learned_concurrency
		WHERE h.resets <= excluded.resets
			OR h.resets > (SELECT health_resets FROM endpoints WHERE id = h.endpoint_id) -- from a time that a restore has undone
		`,
		ids, resets, failures, suspended, succeeded, failed, partitions, resumed, rates, concurrencies)
	batch.Queue(noteEpisodes, ids).Query(func(rows pgx.Rows) (err error) {
		changes, err = pgx.CollectRows(rows, pgx.RowToStructByPos[EpisodeChange])
		return err
	})
	if err := s.pool.SendBatch(ctx, &batch).Close(); err != nil {
		return nil, fmt.Errorf("save endpoint health: %w", err)
	}
	return changes, nil
}

// Failing reads the health that a partition's new owner must know: that of its active endpoints that are failing, have
// been slowed down, or have yet to drain the backlog of a suspension.
func (s *Store) Failing(ctx context.Context, partition int32) ([]HealthReport, error) {
	rows, _ := s.pool.Query(ctx, `
		SELECT h.endpoint_id, h.partition, h.resets, h.consecutive_failures, h.suspended_at, h.resumed_at, h.learned_rate, h.learned_concurrency
		FROM endpoint_health h JOIN endpoints e ON e.id = h.endpoint_id
		WHERE h.partition = $1 AND h.resets = e.health_resets AND e.is_active AND (
			h.consecutive_failures > 0 OR h.learned_rate > 0 OR h.learned_concurrency > 0
			OR h.resumed_at IS NOT NULL AND EXISTS (SELECT FROM backlog_lanes b WHERE b.endpoint_id = e.id AND b.waiting > 0))`, partition)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (r HealthReport, err error) {
		err = row.Scan(&r.EndpointID, &r.Partition, &r.Resets, &r.ConsecutiveFailures, (*optionalTime)(&r.SuspendedAt),
			(*optionalTime)(&r.ResumedAt), &r.Learned.Rate, &r.Learned.Concurrency)
		return r, err
	})
}

// DisableByRule disables an endpoint on the strength of a report, and says whether it did. It declines if the endpoint
// has since left the epoch or had its count cleared, or has succeeded on another partition after partitions were added.
func (s *Store) DisableByRule(ctx context.Context, report HealthReport, epoch uint32, reason string) (disabled bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	err = s.change(ctx, func(tx pgx.Tx, version int64) error {
		marked, err := tx.Exec(ctx, `
			UPDATE endpoints SET disabled_at = now(), disabled_reason = $4
			WHERE id = $1 AND epoch = $2 AND health_resets = $3 AND is_active
				AND NOT EXISTS (SELECT FROM endpoint_health WHERE endpoint_id = $1 AND last_success_at > $5)`,
			report.EndpointID, epoch, report.Resets, reason, optionalTime(cmp.Or(report.LastFailureAt, report.SuspendedAt)))
		if disabled = marked.RowsAffected() > 0; err != nil || !disabled {
			return err
		}
		return endEpoch(ctx, tx, version, report.EndpointID, reason)
	})
	return disabled, err
}
