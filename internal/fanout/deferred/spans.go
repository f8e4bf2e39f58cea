package deferred

import (
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// History learns of an event only when it is expanded, so after a restore of Postgres nothing would show which deferred
// events are gone. Each update therefore says which offsets it covers, and what a restore takes away leaves a gap.

// Span is a stretch of one partition.
type Span struct {
	kafka.Partition
	TopicID uuid.UUID
	kafka.Range
}

// Took says that all work in the span has been given to Add.
func (q *Queue) Took(s Span) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if last, ok := q.readTo[s.Partition]; ok && last <= s.From {
		if s.From = last; q.read[s.Partition].To == last {
			s.From = q.read[s.Partition].From
		}
	}
	q.read[s.Partition], q.readTo[s.Partition] = s, s.To
}

func queueSpans(batch *pgx.Batch, spans []Span) {
	if len(spans) == 0 {
		return
	}
	n := len(spans)
	topics, ids, numbers, from, to := make([]string, n), make([][16]byte, n), make([]int32, n), make([]int64, n), make([]int64, n)
	for i, s := range spans {
		topics[i], ids[i], numbers[i], from[i], to[i] = s.Topic, s.TopicID, s.Number, s.From, s.To
	}
	batch.Queue(`
		INSERT INTO read_offsets AS r (topic, topic_id, partition, offsets)
		SELECT topic, topic_id, partition, int8multirange(int8range(low, high))
		FROM unnest($1::text[], $2::uuid[], $3::int[], $4::bigint[], $5::bigint[]) AS n (topic, topic_id, partition, low, high) ORDER BY 1, 2, 3
		ON CONFLICT (topic, topic_id, partition) DO UPDATE SET offsets = r.offsets + excluded.offsets`, topics, ids, numbers, from, to)
}

// TrackedSince is when this database began to keep spans.
func TrackedSince(ctx context.Context, store *postgres.Store) (since time.Time, err error) {
	ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	err = store.Pool().QueryRow(ctx, `SELECT tracked_since FROM installation`).Scan(&since)
	return since, err
}

// Gaps lists the parts of a span that no update has covered. It leaves out what is before both the first update and tracked,
// the first offset published after TrackedSince.
func Gaps(ctx context.Context, store *postgres.Store, within Span, tracked int64) ([]Span, error) {
	ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	rows, _ := store.Pool().Query(ctx, `
		SELECT lower(gap), upper(gap)
		FROM (SELECT coalesce((SELECT offsets FROM read_offsets WHERE (topic, topic_id, partition) = ($1, $2, $3)), '{}') AS covered) AS r,
			unnest(int8multirange(int8range($4, $5) * int8range(least($6, lower(covered)), NULL)) - covered) AS gap`,
		within.Topic, within.TopicID, within.Number, within.From, max(within.From, within.To), tracked)
	gaps, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (Span, error) {
		gap := within
		err := row.Scan(&gap.From, &gap.To)
		return gap, err
	})
	if err != nil {
		return nil, fmt.Errorf("read which offsets of %s Postgres knows of: %w", within.Partition, err)
	}
	return gaps, nil
}
