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
			WHERE id = $1 RETURNING id, epoch - 1 AS epoch, tenant, url)
		INSERT INTO ended_epochs (endpoint_id, epoch, tenant, url, reason) SELECT id, epoch, tenant, url, $3 FROM ended`,
		id, version, reason)
	return err
}

// DrainEndedEpochs empties the outbox, a page at a time. A page stays in it if announce fails.
func (s *Store) DrainEndedEpochs(ctx context.Context, announce func(context.Context, []endpoint.EndedEpoch) error) error {
	const pageSize = 500
	for more := true; more; {
		err := pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
			rows, _ := tx.Query(ctx, `
				DELETE FROM ended_epochs WHERE (endpoint_id, epoch) IN (
					SELECT endpoint_id, epoch FROM ended_epochs LIMIT $1 FOR UPDATE SKIP LOCKED)
				RETURNING endpoint_id, epoch, tenant, url, reason, ended_at`, pageSize)
			page, err := pgx.CollectRows(rows, pgx.RowToStructByPos[endpoint.EndedEpoch])
			if more = len(page) == pageSize; err != nil || len(page) == 0 {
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
