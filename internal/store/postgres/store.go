// Package postgres keeps configuration and endpoint health, and tells the stages what has changed.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype/zeronull"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

// Settings say how to reach Postgres.
type Settings struct {
	PostgresURL string `required:"" name:"postgres-url" help:"Postgres 15 or later: postgres://user:password@host:5432/database. Add ?sslmode=verify-full for TLS."`
}

// CallTimeout bounds a stage's call, so that a server that has gone silent looks the same as one that is down.
const CallTimeout = 30 * time.Second

// NowMicros is SQL for a number that a restore cannot take back: the time in Unix microseconds.
const NowMicros = `(extract(epoch FROM clock_timestamp()) * 1e6)::bigint`

// Store is a pool of connections.
type Store struct {
	pool *pgxpool.Pool
	// keys is set by Keyring, and opens the URLs that the outboxes give out.
	keys atomic.Pointer[keyring.Keyring]
}

// Open connects lazily.
func Open(s Settings) (*Store, error) {
	config, err := pgxpool.ParseConfig(s.PostgresURL)
	if err != nil {
		// The library's message quotes the URL, and cannot be sure of hiding the password in one that it cannot parse.
		return nil, errors.New("--postgres-url is not of the form postgres://user:password@host:5432/database, or names a TLS file that cannot be read")
	}
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = 5 * time.Second
	}
	// Behind a pooler each transaction may get another session, which has none of the statements prepared in the last.
	// The modes that do not describe a statement at all cannot encode JSON or arrays, so the URL has no say in this.
	config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	config.ConnConfig.DescriptionCacheCapacity = max(config.ConnConfig.DescriptionCacheCapacity, 64)
	followPrimary(config)
	config.BeforeConnect = s.freshLogin
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, fmt.Errorf("open Postgres: %w", err)
	}
	return &Store{pool: pool}, nil
}

// OpenForStage waits for the server, and fails with the remedy unless it has this release's schema.
func OpenForStage(ctx context.Context, s Settings, mon *monitor.Monitor) (*Store, error) {
	store, err := Open(s)
	if err != nil {
		return nil, err
	}
	err = mon.Retry(ctx, monitor.Postgres, "reach Postgres", func(ctx context.Context) error {
		err := store.CheckSchema(ctx)
		if errors.Is(err, ErrNotMigrated) || errors.Is(err, ErrNewerSchema) {
			return monitor.Permanent(err)
		}
		if hasCode(err, "28P01", "28000", "3D000", "42501") || monitor.Untrusted(err) {
			// The library puts each address that it tried on a line of its own.
			cause := strings.Join(strings.Fields(err.Error()), " ")
			return monitor.Permanent(errors.New("access to Postgres was refused; check --postgres-url: " + cause))
		}
		return err
	})
	if err != nil {
		store.Close()
		return nil, err
	}
	return store, nil
}

// Pool is for the packages that own tables of their own.
func (s *Store) Pool() *pgxpool.Pool { return s.pool }

// Ping checks that the server answers.
func (s *Store) Ping(ctx context.Context) error { return s.pool.Ping(ctx) }

// Close waits for calls in progress.
func (s *Store) Close() { s.pool.Close() }

// change runs a transaction that changes configuration. The rows that it writes must carry the version it is given.
func (s *Store) change(ctx context.Context, write func(tx pgx.Tx, version int64) error) error {
	return pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
		// Every change queues behind this row, so a frozen client must not hold it for long.
		if _, err := tx.Exec(ctx, `SET LOCAL idle_in_transaction_session_timeout = '10s'`); err != nil {
			return err
		}
		// Versions follow the clock, so that a restored database does not give out again those that records in Kafka carry.
		var version int64
		err := tx.QueryRow(ctx, `UPDATE installation SET config_version = greatest(config_version + 1, `+NowMicros+`) RETURNING config_version`).Scan(&version)
		if err != nil {
			return err
		}
		return write(tx, version)
	})
}

func hasCode(err error, codes ...string) bool {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && slices.Contains(codes, failure.Code)
}

// optionalTime reads and writes a nullable column as a time that is zero when absent.
type optionalTime = zeronull.Timestamptz
