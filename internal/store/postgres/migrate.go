package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/schemas"
)

// A schema that is not this release's.
var (
	ErrNotMigrated = errors.New("the Postgres schema is missing or out of date: run `hookflume migrate`")
	ErrNewerSchema = errors.New("the Postgres schema is from a newer release of Hookflume: upgrade this program")
)

const (
	versionTable = "hookflume_migrations"
	// migrationLock is the ID of an advisory lock: "hookflum" in ASCII.
	migrationLock = 0x686f6f6b666c756d
)

// CheckSchema returns ErrNotMigrated or ErrNewerSchema unless the database has exactly this release's migrations.
func (s *Store) CheckSchema(ctx context.Context) error {
	known, err := fs.Glob(schemas.Postgres, "postgres/*.sql") // numbered from 1 with no gap
	if err != nil {
		return err
	}
	var applied int
	err = s.pool.QueryRow(ctx, `SELECT coalesce(max(version_id), 0) FROM `+versionTable).Scan(&applied)
	switch {
	case hasCode(err, "42P01"):
		return ErrNotMigrated
	case err != nil:
		return err
	case applied < len(known):
		return ErrNotMigrated
	case applied > len(known):
		return ErrNewerSchema
	}
	return nil
}

// Migrate applies the migrations that are missing. Call it inside Exclusively.
func (s *Store) Migrate(ctx context.Context) error {
	if err := s.CheckSchema(ctx); !errors.Is(err, ErrNotMigrated) {
		return err
	}
	files, err := fs.Sub(schemas.Postgres, "postgres")
	if err != nil {
		return err
	}
	db := stdlib.OpenDBFromPool(s.pool)
	defer db.Close()
	provider, err := goose.NewProvider(goose.DialectPostgres, db, files,
		goose.WithTableName(versionTable), goose.WithDisableGlobalRegistry(true))
	if err == nil {
		_, err = provider.Up(ctx)
	}
	if err != nil {
		return fmt.Errorf("migrate Postgres: %w", err)
	}
	return nil
}

// Exclusively runs a migration of any server while no other process runs one for this database.
func (s *Store) Exclusively(ctx context.Context, migrate func() error) error {
	// A connection of its own leaves the pool to the migration, however small that is.
	conn, err := pgx.ConnectConfig(ctx, s.pool.Config().ConnConfig)
	if err != nil {
		return fmt.Errorf("reach Postgres: %w", err)
	}
	defer conn.Close(ctx) // which releases the lock
	for locked := false; ; {
		// A transaction's lock, unlike a session's, also holds behind a pooler.
		if _, err = conn.Exec(ctx, `BEGIN; SET LOCAL idle_in_transaction_session_timeout = 0`); err == nil {
			err = conn.QueryRow(ctx, `SELECT pg_try_advisory_xact_lock($1)`, int64(migrationLock)).Scan(&locked)
		}
		if locked {
			return migrate()
		}
		if err == nil {
			_, err = conn.Exec(ctx, `ROLLBACK`)
		}
		if err != nil || !monitor.Sleep(ctx, lockGap) {
			return fmt.Errorf("wait for another migration: %w", cmp.Or(err, ctx.Err()))
		}
	}
}
