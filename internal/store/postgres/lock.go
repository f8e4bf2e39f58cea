package postgres

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// ErrLocked means that another holder kept a lock for the whole wait.
var ErrLocked = errors.New("locked by another program")

const (
	// leaseTerm is how long a lock outlives a holder that has died.
	leaseTerm = 10 * time.Second
	// lockGap is the time between two tries for a lock. Waiting inside Postgres would take a connection for each waiter.
	lockGap = 100 * time.Millisecond
)

// These are locked like endpoints, by work of which only one may run at a time. No endpoint has such an ID.
var (
	ErasureLock = uuid.UUID{15: 1}
	RepairLock  = uuid.UUID{15: 2}
)

// LockEndpoint holds the endpoint's lock until release, or for at most life. The lock shuts out only its other takers.
// It is a row that its holder renews, and so keeps no connection.
func (s *Store) LockEndpoint(ctx context.Context, id uuid.UUID, wait, life time.Duration) (release func(), err error) {
	holder := uuid.New()
	take := func(ctx context.Context, term time.Duration) (bool, error) {
		ctx, cancel := context.WithTimeout(ctx, requestTimeout)
		defer cancel()
		tag, err := s.pool.Exec(ctx, `
			INSERT INTO endpoint_leases AS l VALUES ($1, $2, now() + $3::interval)
			ON CONFLICT (endpoint_id) DO UPDATE SET holder = $2, expires_at = excluded.expires_at WHERE l.holder = $2 OR l.expires_at < now()`,
			id, holder, min(term, leaseTerm))
		return tag.RowsAffected() == 1, err
	}
	for began := time.Now(); ; {
		taken, err := take(ctx, life)
		if err != nil {
			return nil, fmt.Errorf("lock the endpoint: %w", err)
		}
		if taken {
			break
		}
		if time.Since(began) >= wait || !monitor.Sleep(ctx, lockGap) {
			return nil, ErrLocked
		}
	}

	ends := time.Now().Add(life)
	holding, stop := context.WithDeadline(context.WithoutCancel(ctx), ends)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for monitor.Sleep(holding, leaseTerm/4) {
			_, _ = take(holding, time.Until(ends)) // the next try may do better, and at worst two recoveries overlap
		}
	})
	return func() {
		stop()
		renewing.Wait()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_, _ = s.pool.Exec(ctx, `DELETE FROM endpoint_leases WHERE endpoint_id = $1 AND holder = $2`, id, holder) // or it runs out
	}, nil
}
