package backlog

import (
	"context"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/postgres/postgrestest"
)

// In neither of these states is a session idle, so no time-out of Postgres's own ends it.
func TestAnOwnerThatFreezesInARoundIsShutOut(t *testing.T) {
	for name, freeze := range map[string]func(context.Context, pgx.Tx) error{
		"while it reads a result": func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Query(ctx, `SELECT repeat('x', 1 << 20) FROM generate_series(1, 256)`)
			return err
		},
		"while it sends a batch": func(ctx context.Context, tx pgx.Tx) error {
			batch := tx.Conn().PgConn().StartPipeline(ctx)
			batch.SendQueryParams(`SELECT 1`, nil, nil, nil, nil)
			return batch.Flush()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := postgrestest.Migrated(t)
			s := New(db, uuid.New())
			old, _ := claim(t, s, 0)
			conn, err := pgx.ConnectConfig(t.Context(), db.Pool().Config().ConnConfig)
			if err != nil {
				t.Fatal(err)
			}
			defer conn.PgConn().Conn().Close()
			tx, err := conn.Begin(t.Context())
			if err == nil {
				err = (&Round{Claims: old}).checkClaims(t.Context(), tx)
			}
			if err == nil {
				err = freeze(t.Context(), tx)
			}
			if err != nil {
				t.Fatal(err)
			}
			frozen := time.Now()
			testenv.Eventually(t, "the next owner's claim", func() bool {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				_, _, err := s.Claim(ctx, key.Partition, 0, false)
				return err == nil
			})
			t.Logf("claimed after %s", time.Since(frozen).Round(100*time.Millisecond))
		})
	}
}
