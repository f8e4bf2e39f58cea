package deferred

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/klauspost/compress/s2"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Save stores the update, in one transaction. Call it once all that was sent before its Cut is durable, and before
// committing the offsets of its work. It may be tried again.
func (u *Update) Save(ctx context.Context, store *postgres.Store) error {
	var batch pgx.Batch
	for i := range u.Add {
		row := &u.Add[i]
		plain, err := record.Encode(&record.Deferred{Work: row.Work})
		if err != nil {
			return err
		}
		first, last := published(row.Work)
		batch.Queue(`
			INSERT INTO deferred (id, topic, partition, tenant, deferred_at, first_published, last_published, count, done_endpoint, work)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) ON CONFLICT (id) DO UPDATE SET done = deferred.done RETURNING seq`,
			[16]byte(row.ID), row.Partition.Topic, row.Partition.Number, row.Tenant, row.Since, first, last, len(row.Work),
			[16]byte(row.DoneEndpoint), s2.EncodeSnappy(nil, plain),
		).QueryRow(func(r pgx.Row) error { return r.Scan(&row.Seq) })
	}
	for _, row := range u.Advance {
		batch.Queue(`UPDATE deferred SET done = $2, done_endpoint = $3 WHERE id = $1 AND (done, done_endpoint) < ($2, $3)`,
			[16]byte(row.ID), row.Done, [16]byte(row.DoneEndpoint))
	}
	if len(u.Remove) > 0 {
		batch.Queue(`DELETE FROM deferred WHERE id = ANY($1)`, u.Remove)
	}
	queueSpans(&batch, u.Read)
	if batch.Len() == 0 {
		return nil
	}
	return send(ctx, store, &batch, "save deferred work")
}

func send(ctx context.Context, store *postgres.Store, batch *pgx.Batch, doing string) error {
	ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	if err := store.Pool().SendBatch(ctx, batch).Close(); err != nil {
		return fmt.Errorf("%s: %w", doing, err)
	}
	return nil
}

// published is the span in which the events among the work were published, or nil.
func published(work []*record.Work) (first, last *time.Time) {
	if work[0].Event == nil {
		return nil, nil
	}
	low, high := work[0].Event.PublishedAt, work[0].Event.PublishedAt
	for _, w := range work {
		low, high = min(low, w.Event.GetPublishedAt()), max(high, w.Event.GetPublishedAt())
	}
	return new(record.Time(low)), new(record.Time(high))
}

// Read fills in the rows of each load.
func Read(ctx context.Context, store *postgres.Store, loads []Load) error {
	var batch pgx.Batch
	for i := range loads {
		load := &loads[i]
		batch.Queue(`
			SELECT id, seq, deferred_at, done, done_endpoint, work FROM deferred
			WHERE topic = $1 AND partition = $2 AND tenant = $3 AND seq > $4 ORDER BY seq LIMIT $5`,
			load.Partition.Topic, load.Partition.Number, load.Tenant, load.After, load.Limit,
		).Query(func(rows pgx.Rows) (err error) {
			load.Rows, err = pgx.CollectRows(rows, scanRow)
			return err
		})
	}
	return send(ctx, store, &batch, "read deferred work")
}

func scanRow(r pgx.CollectableRow) (row Row, err error) {
	var packed pgtype.DriverBytes
	if err := r.Scan((*[16]byte)(&row.ID), &row.Seq, &row.Since, &row.Done, (*[16]byte)(&row.DoneEndpoint), &packed); err != nil {
		return row, err
	}
	var run *record.Deferred
	plain, err := s2.Decode(nil, packed)
	if err == nil {
		run, err = record.DecodeDeferred(plain)
	}
	if row.Work = run.GetWork(); err == nil && row.Done >= len(row.Work) {
		err = fmt.Errorf("%d of its %d entries are done", row.Done, len(row.Work))
	}
	if err != nil {
		return row, fmt.Errorf("row %s: %w", row.ID, err)
	}
	return row, nil
}

// Summarize lists the stored flows of the partitions.
func Summarize(ctx context.Context, store *postgres.Store, partitions []kafka.Partition) ([]Summary, error) {
	ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	topics, numbers := make([]string, len(partitions)), make([]int32, len(partitions))
	for i, p := range partitions {
		topics[i], numbers[i] = p.Topic, p.Number
	}
	rows, _ := store.Pool().Query(ctx, `
		SELECT flow.*, first.id FROM (
			SELECT topic, partition, tenant, sum(count - done)::bigint, min(deferred_at), min(seq) AS seq
			FROM deferred JOIN unnest($1::text[], $2::int[]) AS p (topic, partition) USING (topic, partition) GROUP BY 1, 2, 3
		) AS flow JOIN deferred AS first USING (topic, partition, tenant, seq)`, topics, numbers)
	summaries, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (s Summary, err error) {
		return s, row.Scan(&s.Partition.Topic, &s.Partition.Number, &s.Tenant, &s.Count, &s.Since, &s.FirstSeq, &s.FirstID)
	})
	if err != nil {
		return nil, fmt.Errorf("list deferred work: %w", err)
	}
	return summaries, nil
}

// Adopt gives the work from topics that are no longer read to one partition of a topic that is. It leaves recent work
// alone, whose topic may be one that this instance has yet to learn of.
func Adopt(ctx context.Context, store *postgres.Store, read []string, into kafka.Partition) error {
	var batch pgx.Batch
	// The rows are numbered afresh, in their order, because the flow that they join may have read past their numbers.
	batch.Queue(`
		WITH orphan AS (DELETE FROM deferred WHERE topic <> ALL($1) AND deferred_at < now() - interval '10 seconds' RETURNING *)
		INSERT INTO deferred (id, topic, partition, tenant, deferred_at, first_published, last_published, count, done, done_endpoint, work)
		SELECT id, $2, $3, tenant, deferred_at, first_published, last_published, count, done, done_endpoint, work FROM orphan ORDER BY seq`,
		read, into.Topic, into.Number)
	return send(ctx, store, &batch, "take over deferred work")
}

// Each visits what is left of every row that stays for the whole of the call.
func Each(ctx context.Context, store *postgres.Store, visit func(Row) error) error {
	const page = 32
	for after, more := [16]byte{}, true; more; {
		var batch pgx.Batch
		batch.Queue(`SELECT id, seq, deferred_at, done, done_endpoint, work FROM deferred WHERE id > $1 ORDER BY id LIMIT $2`, after, page).
			Query(func(rows pgx.Rows) error {
				found, err := pgx.CollectRows(rows, scanRow)
				for _, row := range found {
					after, row.Work = row.ID, row.Work[row.Done:]
					if err := visit(row); err != nil {
						return err
					}
				}
				more = len(found) == page
				return err
			})
		if err := send(ctx, store, &batch, "read deferred work"); err != nil {
			return err
		}
	}
	return nil
}
