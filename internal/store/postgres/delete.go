package postgres

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// deleteWhere deletes a page to a transaction, and leaves the rows that somebody else has locked.
func (s *Store) deleteWhere(ctx context.Context, table, condition string, args ...any) error {
	const page = 1000
	statement := fmt.Sprintf(`DELETE FROM %[1]s WHERE ctid = ANY(ARRAY(SELECT ctid FROM %[1]s WHERE %s LIMIT %d FOR UPDATE SKIP LOCKED))`, table, condition, page)
	for more := true; more; {
		var batch pgx.Batch
		// A scan would read the rows that stay once for every page.
		batch.Queue(`SELECT set_config('enable_seqscan', 'off', true), set_config('enable_bitmapscan', 'off', true), set_config('jit', 'off', true)`)
		batch.Queue(statement, args...).Exec(func(deleted pgconn.CommandTag) error {
			more = deleted.RowsAffected() == page
			return nil
		})
		call, cancel := context.WithTimeout(ctx, CallTimeout)
		err := s.pool.SendBatch(call, &batch).Close()
		cancel()
		if err != nil {
			return fmt.Errorf("delete from %s: %w", table, err)
		}
	}
	return nil
}
