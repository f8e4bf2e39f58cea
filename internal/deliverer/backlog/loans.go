package backlog

import (
	"context"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
)

// Loan keeps a lane with a partition's old owner for up to a time, so that it can finish the lane's open requests.
type Loan struct {
	Key
	For time.Duration
}

// Repayment ends a loan with what became of its requests. If the loan has run out, nothing of it is done.
type Repayment struct {
	Key
	// Claim is the one under which the loan was made.
	Claim           Claim
	Rewrite, Remove []Entry
}

// Look asks which lanes of a partition are still on loan, after ending the loans that have run out.
type Look struct {
	Partition int32
	Running   []uuid.UUID
}

func (r *Round) queueLoans(batch *pgx.Batch) {
	var c columns
	var claims []int64
	var seconds []float64
	for _, loan := range r.Lend {
		if c.add(r.Claims, loan.Key, 0) {
			claims, seconds = append(claims, r.Claims[loan.Partition].token), append(seconds, loan.For.Seconds())
		}
	}
	if len(claims) > 0 {
		batch.Queue(`
			INSERT INTO backlog_loans (partition, endpoint_id, claim, expires_at)
			SELECT partition, endpoint_id, claim, now() + make_interval(secs => seconds)
			FROM unnest($1::int[], $2::uuid[], $3::bigint[], $4::float8[]) AS n (partition, endpoint_id, claim, seconds)
			ON CONFLICT (partition, endpoint_id) DO UPDATE SET claim = excluded.claim, expires_at = excluded.expires_at`,
			c.partitions, c.endpoints, claims, seconds)
	}
	for i := range r.Look {
		look := &r.Look[i]
		look.Running = nil
		batch.Queue(`DELETE FROM backlog_loans WHERE partition = $1 AND expires_at < now()`, look.Partition)
		batch.Queue(selectLoans, look.Partition).Query(func(rows pgx.Rows) (err error) {
			look.Running, err = pgx.CollectRows(rows, pgx.RowTo[uuid.UUID])
			return err
		})
	}
}

const selectLoans = `SELECT endpoint_id FROM backlog_loans WHERE partition = $1`

// repay has a transaction of its own, which takes turns with the rounds of the lanes' new owners by locking their claims.
func (s *Store) repay(ctx context.Context, repayments []Repayment) error {
	var c columns
	var claims []int64
	type loan struct {
		key   Key
		claim int64
	}
	byLoan := map[loan]*Repayment{}
	for i, r := range repayments {
		c.endpoints, c.partitions, claims = append(c.endpoints, r.Endpoint), append(c.partitions, r.Partition), append(claims, r.Claim.token)
		byLoan[loan{r.Key, r.Claim.token}] = &repayments[i]
	}
	return pgx.BeginFunc(ctx, s.postgres.Pool(), func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, roundSettings); err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, `SELECT FROM backlog_claims WHERE partition = ANY($1) ORDER BY partition FOR UPDATE`, c.partitions); err != nil {
			return err
		}
		// A partition that came back and left again has loans under two claims, and its base may have moved between them.
		rounds := map[Claim]*Round{}
		var ended loan
		rows, _ := tx.Query(ctx, `
			DELETE FROM backlog_loans l USING unnest($1::int[], $2::uuid[], $3::bigint[]) AS n (partition, endpoint_id, claim)
			WHERE (l.partition, l.endpoint_id, l.claim) = (n.partition, n.endpoint_id, n.claim) RETURNING l.partition, l.endpoint_id, l.claim`,
			c.partitions, c.endpoints, claims)
		_, err := pgx.ForEachRow(rows, []any{&ended.key.Partition, &ended.key.Endpoint, &ended.claim}, func() error {
			r := byLoan[ended]
			if rounds[r.Claim] == nil {
				rounds[r.Claim] = &Round{Claims: map[int32]Claim{r.Partition: r.Claim}}
			}
			round := rounds[r.Claim]
			round.Rewrite, round.Remove = append(round.Rewrite, r.Rewrite...), append(round.Remove, r.Remove...)
			return nil
		})
		if err != nil {
			return err
		}
		var batch pgx.Batch
		for _, round := range rounds {
			if err := round.queueWrites(&batch); err != nil {
				return err
			}
		}
		return tx.SendBatch(ctx, &batch).Close()
	})
}
