package postgres

import (
	"context"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// endEpoch makes an endpoint inactive, which ends its unfinished deliveries, and puts that in the outbox. An empty
// reason means that it is being deleted.
func endEpoch(ctx context.Context, tx pgx.Tx, version int64, id uuid.UUID, reason string) error {
	_, err := tx.Exec(ctx, `
		WITH ended AS (
			UPDATE endpoints SET is_active = false, epoch = epoch + 1, version = $2, stopped_at = now(), updated_at = now()
			WHERE id = $1 RETURNING id, epoch - 1 AS epoch, tenant, url),
		no_recovery_follows AS (UPDATE endpoint_health SET announced_at = NULL WHERE endpoint_id = $1 AND announced_at IS NOT NULL)
		INSERT INTO ended_epochs (endpoint_id, epoch, tenant, url, reason) SELECT id, epoch, tenant, url, $3 FROM ended`,
		id, version, reason)
	return err
}

// DrainEndedEpochs empties the outbox of ended epochs, a page at a time. A page stays in it if announce fails.
func (s *Store) DrainEndedEpochs(ctx context.Context, announce func(context.Context, []endpoint.EndedEpoch) error) error {
	return drain(ctx, s, announce, func(tx pgx.Tx) ([]endpoint.EndedEpoch, error) {
		rows, _ := tx.Query(ctx, `
			DELETE FROM ended_epochs o WHERE (endpoint_id, epoch) IN (
				SELECT endpoint_id, epoch FROM ended_epochs LIMIT $1 FOR UPDATE SKIP LOCKED)
			RETURNING endpoint_id, epoch, tenant, url, (SELECT sealed_url FROM endpoints WHERE id = o.endpoint_id), reason, ended_at`, outboxPage)
		return pgx.CollectRows(rows, func(row pgx.CollectableRow) (ended endpoint.EndedEpoch, err error) {
			var e endpoint.Endpoint
			err = row.Scan(&e.ID, &ended.Epoch, &ended.Tenant, &e.URL, &e.SealedURL, &ended.Reason, &ended.EndedAt)
			ended.EndpointID, ended.URL = e.ID, s.wholeURL(&e)
			return ended, err
		})
	})
}

// wholeURL falls back on the masked one, so that a URL that cannot be opened does not block an outbox.
func (s *Store) wholeURL(e *endpoint.Endpoint) string {
	if keys := s.keys.Load(); keys != nil {
		if whole, err := e.OpenURL(keys); err == nil {
			return whole
		}
	}
	return e.URL
}

const outboxPage = 500

// drain announces the pages that take removes from an outbox, each in the transaction that removes it.
func drain[T any](ctx context.Context, s *Store, announce func(context.Context, []T) error, take func(pgx.Tx) ([]T, error)) error {
	for more := true; more; {
		err := pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
			page, err := take(tx)
			if more = len(page) == outboxPage; err != nil || len(page) == 0 {
				return err
			}
			return announce(ctx, page)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
