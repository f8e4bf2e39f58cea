package postgres

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

// DueErasures lists up to 100 erasures whose rows should be looked for now, those that have not begun first.
func (s *Store) DueErasures(ctx context.Context) ([]Erasure, error) {
	return queryAll(ctx, s.pool, scanErasure, selectErasures+`
		WHERE due_at <= now() ORDER BY postgres_erased_at IS NOT NULL, finished_at IS NOT NULL, due_at LIMIT 100`)
}

// SweepErased deletes what EraseTenant leaves, which may be too much for one transaction.
func (s *Store) SweepErased(ctx context.Context, due []Erasure) error {
	tenants, _ := ErasureKeys(due)
	for _, table := range []string{"backlog", "backlog_lanes", "backlog_loans", "endpoint_health", "endpoint_leases", "episodes"} {
		if err := s.deleteWhere(ctx, table, ofErasedEndpoint, tenants); err != nil {
			return err
		}
	}
	err := s.deleteWhere(ctx, "deferred", `tenant = ANY($1) AND seq <= (SELECT deferred_through FROM erasures e WHERE e.tenant = deferred.tenant)`, tenants)
	if err != nil {
		return err
	}
	_, err = s.updateErasures(ctx, due, `postgres_erased_at = coalesce(postgres_erased_at, now())`)
	return err
}

// SweptHistory records a sweep of ClickHouse, and returns the tenants whose erasure that finishes: the second one does.
// More follow for a day, at twice the age each, for what a frozen or cut-off instance writes late.
func (s *Store) SweptHistory(ctx context.Context, due []Erasure, settle time.Duration) (finished []string, err error) {
	return s.updateErasures(ctx, due, `
		history_erased_at = coalesce(history_erased_at, now()),
		finished_at = coalesce(finished_at, CASE WHEN history_erased_at IS NOT NULL THEN now() END),
		due_at = CASE WHEN finished_at IS NULL OR finished_at > now() - interval '1 day' THEN now() + greatest($3::interval, now() - finished_at) END`, settle)
}

// ReopenErasures starts the erasure of history again.
func (s *Store) ReopenErasures(ctx context.Context, erasures []Erasure) error {
	_, err := s.updateErasures(ctx, erasures, `history_erased_at = NULL, finished_at = NULL, due_at = now()`)
	return err
}

// updateErasures leaves out those that have been repeated since they were read, and returns the tenants that it finished.
func (s *Store) updateErasures(ctx context.Context, erasures []Erasure, set string, args ...any) ([]string, error) {
	tenants, generations := ErasureKeys(erasures)
	return queryAll(ctx, s.pool, pgx.RowTo[string], `
		WITH updated AS (
			UPDATE erasures SET `+set+` WHERE (tenant, generation) IN (SELECT * FROM unnest($1::text[], $2::bigint[])) RETURNING tenant, finished_at)
		SELECT tenant FROM updated WHERE finished_at = now()`, append([]any{tenants, generations}, args...)...)
}

// ErasureKeys gives the tenant and the generation of each.
func ErasureKeys(erasures []Erasure) (tenants []string, generations []int64) {
	for _, e := range erasures {
		tenants, generations = append(tenants, e.Tenant), append(generations, e.Generation)
	}
	return tenants, generations
}

// ErasuresDigest is the sum of each generation's remainder by the modulus, plus one. It is 0 if nobody has been erased.
func (s *Store) ErasuresDigest(ctx context.Context, modulus int64) (int64, error) {
	return queryOne(ctx, s.pool, pgx.RowTo[int64], `SELECT coalesce(sum(generation % $1 + 1), 0)::bigint FROM erasures`, modulus)
}

// ErasuresAfter lists up to 100 erasures in the order of their tenants.
func (s *Store) ErasuresAfter(ctx context.Context, tenant string) ([]Erasure, error) {
	return queryAll(ctx, s.pool, scanErasure, selectErasures+` WHERE tenant > $1 ORDER BY tenant LIMIT 100`, tenant)
}
