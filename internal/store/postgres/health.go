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

// SaveHealth stores reports, one for each endpoint. A report from before the latest reset changes nothing.
func (s *Store) SaveHealth(ctx context.Context, reports []HealthReport) error {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	n := len(reports)
	ids, partitions, resets, failures := make([][16]byte, n), make([]int32, n), make([]uint32, n), make([]int, n)
	suspended, succeeded, failed := make([]optionalTime, n), make([]optionalTime, n), make([]optionalTime, n)
	for i, r := range reports {
		ids[i], partitions[i], resets[i], failures[i] = r.EndpointID, r.Partition, r.Resets, r.ConsecutiveFailures
		suspended[i], succeeded[i], failed[i] = optionalTime(r.SuspendedAt), optionalTime(r.LastSuccessAt), optionalTime(r.LastFailureAt)
	}
	_, err := s.pool.Exec(ctx, `
		INSERT INTO endpoint_health AS h (endpoint_id, resets, consecutive_failures, suspended_at, last_success_at, last_failure_at, partition)
		SELECT * FROM unnest($1::uuid[], $2::int[], $3::int[], $4::timestamptz[], $5::timestamptz[], $6::timestamptz[], $7::int[])
		ORDER BY 1
		ON CONFLICT (endpoint_id) DO UPDATE SET
			partition = excluded.partition,
			resets = excluded.resets, consecutive_failures = excluded.consecutive_failures, suspended_at = excluded.suspended_at,
			last_success_at = greatest(h.last_success_at, excluded.last_success_at),
			last_failure_at = greatest(h.last_failure_at, excluded.last_failure_at)
		WHERE h.resets <= excluded.resets`,
		ids, resets, failures, suspended, succeeded, failed, partitions)
	if err != nil {
		return fmt.Errorf("save endpoint health: %w", err)
	}
	return nil
}

// Failing reads the health of a partition's active endpoints whose failure count is not zero.
func (s *Store) Failing(ctx context.Context, partition int32) ([]HealthReport, error) {
	rows, _ := s.pool.Query(ctx, `
		SELECT h.endpoint_id, h.partition, h.resets, h.consecutive_failures, h.suspended_at
		FROM endpoint_health h JOIN endpoints e ON e.id = h.endpoint_id
		WHERE h.partition = $1 AND h.consecutive_failures > 0 AND h.resets = e.health_resets AND e.is_active`, partition)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (r HealthReport, err error) {
		err = row.Scan(&r.EndpointID, &r.Partition, &r.Resets, &r.ConsecutiveFailures, (*optionalTime)(&r.SuspendedAt))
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
