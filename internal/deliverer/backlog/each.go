package backlog

import (
	"context"
	"fmt"
	"math"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/store/postgres"
)

// EachHead visits the first bytes of every delivery that stays in the backlog for the whole of the call. It needs no claim.
func EachHead(ctx context.Context, store *postgres.Store, bytes int, visit func([]byte) error) error {
	const page = 10_000
	var key Key
	var head []byte
	for position := int64(math.MinInt64); ; {
		reading, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
		rows, _ := store.Pool().Query(reading, `
			SELECT endpoint_id, partition, position, substring(delivery FROM 1 FOR $4::int) FROM backlog
			WHERE (endpoint_id, partition, position) > ($1, $2, $3) ORDER BY 1, 2, 3 LIMIT $5`, key.Endpoint, key.Partition, position, bytes, page)
		tag, err := pgx.ForEachRow(rows, []any{(*[16]byte)(&key.Endpoint), &key.Partition, &position, &head}, func() error { return visit(head) })
		cancel()
		if err != nil {
			return fmt.Errorf("read the backlog: %w", err)
		}
		if tag.RowsAffected() < page {
			return nil
		}
	}
}
