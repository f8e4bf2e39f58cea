package dedupe

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Load reads what the partition's earlier owners saw, unless it is loaded already.
func (s *Seen) Load(ctx context.Context, store *postgres.Store, p kafka.Partition) error {
	if s.windows[p] != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	rows, _ := store.Pool().Query(ctx,
		`SELECT seq, seen_at, entries FROM seen_events WHERE topic = $1 AND partition = $2 ORDER BY seq`, p.Topic, p.Number)
	chunks, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (*chunk, error) {
		c := new(chunk)
		return c, row.Scan(&c.seq, &c.newest, &c.entries)
	})
	if err != nil {
		return fmt.Errorf("read the recent event IDs of %s: %w", p, err)
	}
	s.restore(p, chunks)
	return nil
}

// Save stores the update. Call it once the events' deliveries are durable, and before committing their offsets.
// It may run beside Repeat and Forget, and may be tried again.
func (u Update) Save(ctx context.Context, store *postgres.Store) error {
	if len(u) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	var batch pgx.Batch
	for _, change := range u {
		p, added := change.partition, change.added
		batch.Queue(`INSERT INTO seen_events (topic, partition, seen_at, entries) VALUES ($1, $2, $3, $4) RETURNING seq`,
			p.Topic, p.Number, added.newest, added.entries).QueryRow(func(row pgx.Row) error { return row.Scan(&added.seq) })
		if change.expiredThrough > 0 {
			batch.Queue(`DELETE FROM seen_events WHERE topic = $1 AND partition = $2 AND seq <= $3`, p.Topic, p.Number, change.expiredThrough)
		}
	}
	if err := store.Pool().SendBatch(ctx, &batch).Close(); err != nil {
		return fmt.Errorf("save recent event IDs: %w", err)
	}
	return nil
}
