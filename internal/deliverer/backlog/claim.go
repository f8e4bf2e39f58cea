// Package backlog is the Postgres store behind the lanes: the deliveries that their endpoints cannot take yet.
//
// A delivery is stored under its endpoint, partition and Kafka offset, so storing it twice is harmless and reading it
// back is in order. Only the latest claimant of a partition can touch its rows.
package backlog

import (
	"context"
	"fmt"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Store reads and writes the backlog.
type Store struct {
	postgres *postgres.Store
	topicID  uuid.UUID
}

// New makes a store for the deliveries topic with this ID.
func New(store *postgres.Store, topicID uuid.UUID) *Store {
	return &Store{postgres: store, topicID: topicID}
}

// Claim is the right to use one partition's backlog.
type Claim struct {
	Partition   int32
	token, base int64
}

// Summary describes one lane's backlog at the time of a claim.
type Summary struct {
	Endpoint uuid.UUID
	Waiting  int64
	// Tail is an offset up to which every record of the lane is stored or finished.
	Tail int64
}

// Left is what a partition's earlier owners left.
type Left struct {
	Lanes []Summary
	// Loans lists the endpoints to which they still have requests open.
	Loans []uuid.UUID
}

// Claim shuts out the partition's earlier owner and says what it left. Rewound means that Kafka has given out offsets
// again that may be stored already; what is stored then keeps its order, at offsets below zero.
func (s *Store) Claim(ctx context.Context, partition int32, committed int64, rewound bool) (claim Claim, left Left, err error) {
	claim.Partition = partition
	if err := s.postgres.EndStalled(ctx, "backlog_claims", "endpoint_health"); err != nil {
		return Claim{}, Left{}, err
	}
	err = pgx.BeginFunc(ctx, s.postgres.Pool(), func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, releaseIfFrozen); err != nil {
			return err
		}
		// Claims follow the clock, so that a restored database does not give out one that an earlier owner still has.
		var known uuid.UUID
		err := tx.QueryRow(ctx, `
			INSERT INTO backlog_claims AS c (partition, claim, topic_id) VALUES ($1, `+postgres.NowMicros+`, $2)
			ON CONFLICT (partition) DO UPDATE SET claim = greatest(c.claim + 1, excluded.claim) RETURNING claim, base, topic_id`,
			partition, s.topicID).Scan(&claim.token, &claim.base, &known)
		if err == nil && (rewound || known != s.topicID) {
			err = tx.QueryRow(ctx, `
				UPDATE backlog_claims SET topic_id = $2, base = (SELECT coalesce(max(tail), 0) + 1 FROM backlog_lanes WHERE partition = $1)
				WHERE partition = $1 RETURNING base`, partition, s.topicID).Scan(&claim.base)
		}
		if err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `DELETE FROM backlog_lanes WHERE partition = $1 AND waiting = 0 AND tail < $2`, partition, claim.base+committed)
		if err != nil {
			return err
		}
		// The loans come first, so that a lane whose loan ends meanwhile is seen either on loan or as it was left.
		rows, _ := tx.Query(ctx, selectLoans, partition)
		if left.Loans, err = pgx.CollectRows(rows, pgx.RowTo[uuid.UUID]); err != nil {
			return err
		}
		rows, _ = tx.Query(ctx, `SELECT endpoint_id, waiting, tail - $2 FROM backlog_lanes WHERE partition = $1`, partition, claim.base)
		left.Lanes, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Summary])
		return err
	})
	if err != nil {
		return Claim{}, Left{}, fmt.Errorf("claim the backlog of partition %d: %w", partition, err)
	}
	return claim, left, nil
}

// releaseIfFrozen ends the transaction of a deliverer that freezes between two statements. Postgres has no time-out for one
// that freezes while it sends a batch or reads a result, so the partition's next owner ends that.
const releaseIfFrozen = `SET LOCAL idle_in_transaction_session_timeout = '5s'`
