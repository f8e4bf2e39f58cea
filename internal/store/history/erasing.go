package history

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// ErrErasing means that a tenant's history cannot be read yet, because it may hold that of an erased tenant with its name.
var ErrErasing = errors.New("the history of an earlier tenant with this name is still being erased")

// erasingPatience is how long a query waits for an erasure, which usually takes a few seconds.
const erasingPatience = 10 * time.Second

// GuardErasures returns a function to name the tenants whose erasure has not finished. Any query with one of them as its
// tenant parameter then waits, or fails with ErrErasing. Call it before the Store is shared.
func (s *Store) GuardErasures() func(erasing []string) {
	guard := &erasureGuard{s.conn, new(atomic.Pointer[[]string])}
	guard.erasing.Store(new([]string))
	s.conn = guard
	return func(erasing []string) { guard.erasing.Store(&erasing) }
}

// guardLike makes the Store wait for the erasures that another waits for.
func (s *Store) guardLike(other *Store) {
	if guard, ok := other.conn.(*erasureGuard); ok {
		s.conn = &erasureGuard{s.conn, guard.erasing}
	}
}

type erasureGuard struct {
	driver.Conn
	erasing *atomic.Pointer[[]string]
}

func (g *erasureGuard) Query(ctx context.Context, query string, args ...any) (driver.Rows, error) {
	isErasing := func(arg any) bool {
		named, _ := arg.(driver.NamedValue)
		tenant, _ := named.Value.(string)
		return named.Name == "tenant" && slices.Contains(*g.erasing.Load(), tenant)
	}
	for began := time.Now(); slices.ContainsFunc(args, isErasing); {
		if time.Since(began) > erasingPatience || !monitor.Sleep(ctx, 100*time.Millisecond) {
			return nil, ErrErasing
		}
	}
	return g.Conn.Query(ctx, query, args...)
}
