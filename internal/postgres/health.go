package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/endpoint"
)

// HealthReport is an endpoint's health under one value of its HealthResets.
type HealthReport struct {
	EndpointID uuid.UUID
	Resets     uint32
	endpoint.Health
}

// SaveHealth stores reports, one for each endpoint. A report from before the latest reset changes nothing.
func (s *Store) SaveHealth(ctx context.Context, reports []HealthReport) error {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	n := len(reports)
	ids, resets, failures := make([][16]byte, n), make([]uint32, n), make([]int, n)
	suspended, succeeded, failed := make([]optionalTime, n), make([]optionalTime, n), make([]optionalTime, n)
	for i, r := range reports {
		ids[i], resets[i], failures[i] = r.EndpointID, r.Resets, r.ConsecutiveFailures
		suspended[i], succeeded[i], failed[i] = optionalTime(r.SuspendedAt), optionalTime(r.LastSuccessAt), optionalTime(r.LastFailureAt)
	}
	_, err := s.pool.Exec(ctx, `
		INSERT INTO endpoint_health AS h (endpoint_id, resets, consecutive_failures, suspended_at, last_success_at, last_failure_at)
		SELECT * FROM unnest($1::uuid[], $2::int[], $3::int[], $4::timestamptz[], $5::timestamptz[], $6::timestamptz[]) ORDER BY 1
		ON CONFLICT (endpoint_id) DO UPDATE SET
			resets = excluded.resets, consecutive_failures = excluded.consecutive_failures, suspended_at = excluded.suspended_at,
			last_success_at = greatest(h.last_success_at, excluded.last_success_at),
			last_failure_at = greatest(h.last_failure_at, excluded.last_failure_at)
		WHERE h.resets <= excluded.resets`,
		ids, resets, failures, suspended, succeeded, failed)
	if err != nil {
		return fmt.Errorf("save endpoint health: %w", err)
	}
	return nil
}

// Failing reads the health of every active endpoint whose failure count is not zero.
func (s *Store) Failing(ctx context.Context) ([]HealthReport, error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	rows, _ := s.pool.Query(ctx, `
		SELECT h.endpoint_id, h.resets, h.consecutive_failures, h.suspended_at
		FROM endpoint_health h JOIN endpoints e ON e.id = h.endpoint_id
		WHERE h.consecutive_failures > 0 AND h.resets = e.health_resets AND e.is_active`)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (r HealthReport, err error) {
		err = row.Scan(&r.EndpointID, &r.Resets, &r.ConsecutiveFailures, (*optionalTime)(&r.SuspendedAt))
		return r, err
	})
}

// DisableByRule disables an endpoint, unless it has left the epoch or had its count cleared since the rule was met.
func (s *Store) DisableByRule(ctx context.Context, id uuid.UUID, epoch, resets uint32, reason string, at time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	return s.change(ctx, func(tx pgx.Tx, version int64) error {
		marked, err := tx.Exec(ctx, `
			UPDATE endpoints SET disabled_at = $4, disabled_reason = $5
			WHERE id = $1 AND epoch = $2 AND health_resets = $3 AND is_active`, id, epoch, resets, at, reason)
		if err != nil || marked.RowsAffected() == 0 {
			return err
		}
		return endEpoch(ctx, tx, version, id, reason)
	})
}
