package backlog

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// A page stops early at maxPageBytes, and all pages of a round at maxRoundBytes.
const (
	maxPageBytes  = 2 << 20
	maxRoundBytes = 8 << 20
)

// Key names one lane.
type Key struct {
	Endpoint  uuid.UUID
	Partition int32
}

// Entry is one stored delivery.
type Entry struct {
	Key
	Offset   int64
	QueuedAt time.Time
	Delivery *record.Delivery
	// Size is the length of the stored value, in an entry that was read.
	Size int
}

// Page asks for up to Limit entries after an offset. Apply fills in the rest.
type Page struct {
	Key
	After int64
	Limit int

	Entries []Entry
	// Last means that nothing is stored beyond Entries.
	Last bool
}

// Round is the work of one transaction, done in the order of its fields. Doing it twice has the effect of once.
type Round struct {
	// Repay comes before the transaction, and needs no claim.
	Repay []Repayment
	// Claims says which partitions take part. Work for any other is left out.
	Claims  map[int32]Claim
	Add     []Entry
	Rewrite []Entry
	Remove  []Entry
	Lend    []Loan
	Look    []Look
	Pages   []Page
}

// FencedError lists partitions that somebody has claimed since. Nothing but the repayments was done.
type FencedError struct{ Partitions []int32 }

func (e *FencedError) Error() string {
	return fmt.Sprintf("another deliverer has claimed the backlog of partitions %v", e.Partitions)
}

// Apply does a round.
func (s *Store) Apply(ctx context.Context, r *Round) error {
	if len(r.Repay) > 0 {
		if err := s.repay(ctx, r.Repay); err != nil {
			return err
		}
	}
	var batch pgx.Batch
	if err := r.queueWrites(&batch); err != nil {
		return err
	}
	r.queueLoans(&batch)
	r.queueReads(&batch)
	return pgx.BeginFunc(ctx, s.postgres.Pool(), func(tx pgx.Tx) error {
		if err := r.checkClaims(ctx, tx); err != nil {
			return err
		}
		return tx.SendBatch(ctx, &batch).Close()
	})
}

// The table swings between empty and huge, and a plan made for the first state must not be a scan in the second.
const roundSettings = releaseIfFrozen + `; SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off;
	SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off; SET LOCAL jit = off`

// checkClaims locks the claims until the transaction ends, so a new owner sees all of this round or none.
func (r *Round) checkClaims(ctx context.Context, tx pgx.Tx) error {
	if _, err := tx.Exec(ctx, roundSettings); err != nil {
		return err
	}
	unconfirmed := maps.Clone(r.Claims)
	var current Claim
	rows, _ := tx.Query(ctx, `SELECT partition, claim, base FROM backlog_claims WHERE partition = ANY($1) ORDER BY partition FOR SHARE`,
		slices.Collect(maps.Keys(r.Claims)))
	_, err := pgx.ForEachRow(rows, []any{&current.Partition, &current.token, &current.base}, func() error {
		if unconfirmed[current.Partition] == current {
			delete(unconfirmed, current.Partition)
		}
		return nil
	})
	if err == nil && len(unconfirmed) > 0 {
		return &FencedError{Partitions: slices.Sorted(maps.Keys(unconfirmed))}
	}
	return err
}

// columns holds entries as the arrays that unnest takes.
type columns struct {
	endpoints  [][16]byte
	partitions []int32
	positions  []int64
	queuedAt   []time.Time
	values     [][]byte
}

func (c *columns) add(claims map[int32]Claim, key Key, offset int64) bool {
	claim, included := claims[key.Partition]
	if included {
		c.endpoints, c.partitions = append(c.endpoints, key.Endpoint), append(c.partitions, key.Partition)
		c.positions = append(c.positions, claim.base+offset)
	}
	return included
}

func (r *Round) encode(entries []Entry) (c columns, err error) {
	for _, e := range entries {
		if !c.add(r.Claims, e.Key, e.Offset) || e.Delivery == nil {
			continue
		}
		value, err := record.Encode(e.Delivery)
		if err != nil {
			return c, err
		}
		c.queuedAt, c.values = append(c.queuedAt, e.QueuedAt), append(c.values, value)
	}
	return c, nil
}

func (r *Round) queueWrites(batch *pgx.Batch) error {
	c, err := r.encode(r.Add)
	if err != nil {
		return err
	}
	if len(c.positions) > 0 {
		batch.Queue(`
			WITH added AS (
				INSERT INTO backlog (endpoint_id, partition, position, queued_at, delivery)
				SELECT * FROM unnest($1::uuid[], $2::int[], $3::bigint[], $4::timestamptz[], $5::bytea[])
				ON CONFLICT DO NOTHING RETURNING endpoint_id, partition, position)
			INSERT INTO backlog_lanes AS l (endpoint_id, partition, waiting, tail)
			SELECT endpoint_id, partition, count(*), max(position) FROM added GROUP BY 1, 2
			ON CONFLICT (endpoint_id, partition) DO UPDATE SET waiting = l.waiting + excluded.waiting, tail = greatest(l.tail, excluded.tail)`,
			c.endpoints, c.partitions, c.positions, c.queuedAt, c.values)
	}
	if c, err = r.encode(r.Rewrite); err != nil {
		return err
	}
	if len(c.positions) > 0 {
		batch.Queue(`
			UPDATE backlog b SET delivery = n.delivery
			FROM unnest($1::uuid[], $2::int[], $3::bigint[], $4::bytea[]) AS n (endpoint_id, partition, position, delivery)
			WHERE (b.endpoint_id, b.partition, b.position) = (n.endpoint_id, n.partition, n.position)`,
			c.endpoints, c.partitions, c.positions, c.values)
	}
	if c, err = r.encode(r.Remove); err != nil {
		return err
	}
	if len(c.positions) > 0 {
		batch.Queue(`
			WITH removed AS (
				DELETE FROM backlog b USING unnest($1::uuid[], $2::int[], $3::bigint[]) AS n (endpoint_id, partition, position)
				WHERE (b.endpoint_id, b.partition, b.position) = (n.endpoint_id, n.partition, n.position)
				RETURNING b.endpoint_id, b.partition)
			UPDATE backlog_lanes l SET waiting = l.waiting - r.count
			FROM (SELECT endpoint_id, partition, count(*) FROM removed GROUP BY 1, 2) r
			WHERE (l.endpoint_id, l.partition) = (r.endpoint_id, r.partition)`,
			c.endpoints, c.partitions, c.positions)
	}
	return nil
}

func (r *Round) queueReads(batch *pgx.Batch) {
	roundBytes := 0
	for i := range r.Pages {
		page := &r.Pages[i]
		page.Entries, page.Last = nil, false
		claim, included := r.Claims[page.Partition]
		if !included {
			continue
		}
		batch.Queue(`
			SELECT position - $5, queued_at, delivery FROM backlog
			WHERE endpoint_id = $1 AND partition = $2 AND position > $3 ORDER BY position LIMIT $4`,
			[16]byte(page.Endpoint), page.Partition, claim.base+page.After, page.Limit, claim.base,
		).Query(func(rows pgx.Rows) error { return page.read(rows, &roundBytes) })
	}
}

func (p *Page) read(rows pgx.Rows, roundBytes *int) error {
	for pageBytes := 0; rows.Next(); {
		if pageBytes >= maxPageBytes || *roundBytes >= maxRoundBytes {
			return nil
		}
		entry := Entry{Key: p.Key}
		var value pgtype.DriverBytes
		err := rows.Scan(&entry.Offset, &entry.QueuedAt, &value)
		if err != nil {
			return err
		}
		if entry.Delivery, err = record.DecodeDelivery(value); err != nil {
			return fmt.Errorf("the backlog of endpoint %s: %w", p.Endpoint, err)
		}
		entry.Size = len(value)
		pageBytes += entry.Size
		*roundBytes += entry.Size
		p.Entries = append(p.Entries, entry)
	}
	p.Last = len(p.Entries) < p.Limit
	return rows.Err()
}
