package postgres

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
)

// ErrLocked means that another holder kept a lock for the whole wait.
var ErrLocked = errors.New("locked by another program")

// LockEndpoint holds the endpoint's lock until release, or for at most life. The lock shuts out only its other takers.
// It takes a connection of its own, so that a long holder does not starve the pool.
func (s *Store) LockEndpoint(ctx context.Context, id uuid.UUID, wait, life time.Duration) (release func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, wait+CallTimeout)
	defer cancel()
	conn, err := pgx.ConnectConfig(ctx, s.pool.Config().ConnConfig)
	if err != nil {
		return nil, fmt.Errorf("lock the endpoint: %w", err)
	}
	release = func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = conn.Close(ctx) // the lock ends with the connection, however that ends
	}
	// A transaction's lock, unlike a session's, also holds behind a connection pooler.
	_, err = conn.Exec(ctx, fmt.Sprintf(
		`BEGIN; SET LOCAL lock_timeout = %d; SET LOCAL idle_in_transaction_session_timeout = %d; SELECT pg_advisory_xact_lock(%d)`,
		wait.Milliseconds(), life.Milliseconds(), binary.BigEndian.Uint64(id[8:])>>1))
	if hasCode(err, "55P03") {
		err = ErrLocked
	}
	if err != nil {
		release()
		return nil, fmt.Errorf("lock the endpoint: %w", err)
	}
	return release, nil
}
