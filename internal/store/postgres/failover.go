package postgres

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// pingTimeout is how long an idle connection has to answer. Those to a primary that has vanished never do.
const pingTimeout = 2 * time.Second

// followPrimary makes a pool find the new primary after a fail-over.
func followPrimary(config *pgxpool.Config) {
	first := config.ConnConfig
	several := slices.ContainsFunc(first.Fallbacks, func(f *pgconn.FallbackConfig) bool { return f.Host != first.Host || f.Port != first.Port })
	if several && first.ValidateConnect == nil {
		first.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	if config.PingTimeout == 0 {
		config.PingTimeout = pingTimeout
	}
	// One address may lead to a standby for a while, and a connection that was kept would stay there after it has moved on.
	config.PrepareConn = func(_ context.Context, conn *pgx.Conn) (bool, error) {
		const used = "used"
		session := conn.PgConn()
		if session.ParameterStatus("in_hot_standby") != "on" {
			return true, nil
		}
		_, again := session.CustomData()[used]
		session.CustomData()[used] = true
		return !again, nil
	}
}

// versions reads the configuration's version, and that of the latest resync. It makes a resync if the database may have
// gone back: if it is on another server than before, or is behind the caller.
func (s *Store) versions(ctx context.Context, known int64) (version, resync int64, err error) {
	var sameServer bool
	err = s.pool.QueryRow(ctx, `SELECT config_version, resync_version, server = server_identity() FROM installation`).Scan(&version, &resync, &sameServer)
	if err != nil || sameServer && version >= known {
		return version, resync, err
	}
	err = s.change(ctx, func(tx pgx.Tx, next int64) error {
		version = max(next, known+1)
		// Ingest goes by catalogue_version and revocations.
		_, err := tx.Exec(ctx, `
			UPDATE installation SET server = server_identity(), config_version = $1, resync_version = $1, catalogue_version = $1, revocations = $1`, version)
		return err
	})
	return version, version, err
}

// EndStalled ends the sessions of this user that lock rows of the tables and have stopped to wait for their clients. It is for
// an instance that takes over from one which may have frozen inside a transaction.
func (s *Store) EndStalled(ctx context.Context, tables ...string) error {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	_, err := s.pool.Exec(ctx, `
		SELECT pg_terminate_backend(pid) FROM pg_stat_activity
		WHERE datname = current_database() AND usename = session_user AND wait_event_type = 'Client' AND xact_start < now() - interval '5 seconds'
			AND pid IN (SELECT pid FROM pg_locks WHERE relation = ANY($1::text[]::regclass[]) AND mode IN ('RowShareLock', 'RowExclusiveLock'))`, tables)
	if err != nil && !hasCode(err, "42501") { // without the right, the lock lasts until the frozen instance's connection ends
		return fmt.Errorf("end the transactions of frozen instances: %w", err)
	}
	return nil
}

// RaiseEpoch moves an endpoint up to an epoch, and is for one whose ends of epochs a restore has undone.
func (s *Store) RaiseEpoch(ctx context.Context, id uuid.UUID, epoch uint32) error {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	return s.change(ctx, func(tx pgx.Tx, version int64) error {
		_, err := tx.Exec(ctx, `UPDATE endpoints SET epoch = $2, version = $3 WHERE id = $1 AND epoch < $2`, id, epoch, version)
		return err
	})
}
