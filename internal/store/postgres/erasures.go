package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// ErrErased refuses a change whose actor belongs to a tenant that has been erased meanwhile.
var ErrErased = errors.New("the tenant has been erased")

// Erasure is the latest erasure of a tenant, and how far it has come. A zero time is a step that is not done.
type Erasure struct {
	Tenant string
	// Generation numbers the tenant that has had the name since. One that was never erased has generation 0.
	Generation                                    int64
	PostgresErasedAt, HistoryErasedAt, FinishedAt time.Time
}

// RequestedAt is when the tenant's keys and endpoints ended.
func (e Erasure) RequestedAt() time.Time { return time.UnixMicro(e.Generation).UTC() }

// Status is erasing or erased.
func (e Erasure) Status() string {
	if e.FinishedAt.IsZero() {
		return "erasing"
	}
	return "erased"
}

const selectErasures = `SELECT tenant, generation, postgres_erased_at, history_erased_at, finished_at FROM erasures`

func scanErasure(row pgx.CollectableRow) (e Erasure, err error) {
	err = row.Scan(&e.Tenant, &e.Generation, (*optionalTime)(&e.PostgresErasedAt), (*optionalTime)(&e.HistoryErasedAt), (*optionalTime)(&e.FinishedAt))
	return e, err
}

// Erasure reads one, or returns ErrNotFound.
func (s *Store) Erasure(ctx context.Context, tenant string) (Erasure, error) {
	return queryOne(ctx, s.pool, scanErasure, selectErasures+` WHERE tenant = $1`, tenant)
}

// Erasures lists them.
func (s *Store) Erasures(ctx context.Context, r PageRequest) (Page[Erasure], error) {
	return listing[Erasure]{
		query: selectErasures + ` WHERE true`, created: `timestamptz 'epoch' + generation * interval '1 microsecond'`, key: "tenant", scan: scanErasure,
		position: func(e Erasure) (time.Time, string) { return e.RequestedAt(), e.Tenant },
	}.page(ctx, s, r)
}

// EraseTenant ends the tenant's keys and endpoints, forgets its settings, and leaves the rest to SweepErased. Start is
// where its events end. Unless it repeats an erasure of a moment ago, it is logged.
func (s *Store) EraseTenant(ctx context.Context, tenant string, start endpoint.Start, isRepeat bool) (erasure Erasure, err error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	err = s.change(ctx, func(tx pgx.Tx, version int64) error {
		var batch pgx.Batch
		batch.Queue(`
			INSERT INTO erasures (tenant, generation, start, deferred_through, due_at)
			SELECT $1, $2, $3, coalesce(max(seq), 0), now() FROM deferred WHERE tenant = $1
			ON CONFLICT (tenant) DO UPDATE SET generation = $2, start = $3,
				deferred_through = excluded.deferred_through, due_at = now(), postgres_erased_at = NULL, history_erased_at = NULL, finished_at = NULL`,
			tenant, version, start)
		batch.Queue(`UPDATE installation SET revocations = revocations + 1`)
		batch.Queue(`
			UPDATE endpoints SET deleted = true, erased = true, is_active = false, epoch = epoch + 1, version = $2, updated_at = now(),
				url = '', sealed_url = NULL, credentials = '', description = '', events = '{}', filter = '', transform = '',
				disabled_reason = '', start = '{}', imported_url = NULL, imported_id = ''
			WHERE tenant = $1 AND NOT deleted OR tenant = $1 AND deleted AND NOT erased`, tenant, version)
		for _, table := range []string{"api_keys", "tenants", "tenant_turns", "ended_epochs", "audit_log"} {
			batch.Queue(`DELETE FROM `+table+` WHERE tenant = $1`, tenant)
		}
		batch.Queue(`DELETE FROM episodes WHERE `+ofErasedEndpoint, []string{tenant})
		if err := tx.SendBatch(ctx, &batch).Close(); err != nil {
			return err
		}
		if erasure, err = queryOne(ctx, tx, scanErasure, selectErasures+` WHERE tenant = $1`, tenant); err != nil || isRepeat {
			return err
		}
		return note(ctx, tx, Change{Action: "tenant.erased", Target: tenant})
	})
	return erasure, err
}

// ofErasedEndpoint takes the tenants as $1.
const ofErasedEndpoint = `endpoint_id = ANY(ARRAY(SELECT id FROM endpoints WHERE tenant = ANY($1) AND deleted AND erased))`

// ErasedEndpoints lists the IDs of the endpoints that the tenant had before its latest erasure.
func (s *Store) ErasedEndpoints(ctx context.Context, tenant string) ([]uuid.UUID, error) {
	return queryAll(ctx, s.pool, pgx.RowTo[uuid.UUID], `SELECT id FROM endpoints WHERE tenant = $1 AND deleted AND erased`, tenant)
}

// UnknownEndpoints picks the IDs that no endpoint has, not even a deleted one.
func (s *Store) UnknownEndpoints(ctx context.Context, ids []uuid.UUID) ([]uuid.UUID, error) {
	return queryAll(ctx, s.pool, pgx.RowTo[uuid.UUID], `SELECT given FROM unnest($1::uuid[]) AS given WHERE NOT EXISTS (SELECT FROM endpoints WHERE id = given)`, ids)
}

// Cutoff tells an erased tenant's work from that of a new tenant with its name.
type Cutoff struct {
	Tenant string
	// Generation is also the configuration's version, so a delivery that was made under an earlier one is the erased tenant's.
	Generation int64
	// Start is where the new tenant's events begin.
	Start endpoint.Start
}

// CutoffsSince reads the erasures after a version of the configuration.
func (s *Store) CutoffsSince(ctx context.Context, since int64) ([]*Cutoff, error) {
	cutoffs, err := queryAll(ctx, s.pool, pgx.RowToAddrOfStructByPos[Cutoff], `SELECT tenant, generation, start FROM erasures WHERE generation > $1`, since)
	if err != nil {
		return nil, fmt.Errorf("read erasures: %w", err)
	}
	return cutoffs, nil
}
