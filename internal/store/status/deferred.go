package status

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/store/postgres"
)

const largestDeferred = 10

// Deferred is what fanout holds back for tenants that are over their share or their rate limit.
type Deferred struct {
	Tenants int64 `json:"tenants"`
	Waiting
	// Largest has up to ten tenants, largest first.
	Largest []DeferredTenant `json:"largest"`
}

// Waiting counts events that are yet to be expanded, and deliveries from replays and waves of retries.
type Waiting struct {
	Events     int64 `json:"events"`
	Deliveries int64 `json:"deliveries"`
}

// DeferredTenant is one tenant's part.
type DeferredTenant struct {
	Tenant string `json:"tenant"`
	Waiting
	// Since is when its oldest work began to wait.
	Since  time.Time `json:"since"`
	Weight int       `json:"weight"`
	// RateLimit is 0 if it has none.
	RateLimit float64 `json:"rate_limit"`
}

// Cause says in a few words what the tenant waits for.
func (t DeferredTenant) Cause() string {
	if t.RateLimit > 0 {
		return fmt.Sprintf("its rate limit of %g a second", t.RateLimit)
	}
	return fmt.Sprintf("its share, at weight %d", t.Weight)
}

// readDeferred leaves out a tenant whose work has waited under a second, as any may while the deliverers are busy.
func readDeferred(ctx context.Context, store *postgres.Store) (d Deferred, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	rows, _ := store.Pool().Query(ctx, `
		WITH waiting AS (
			SELECT tenant, min(deferred_at) AS since,
				coalesce(sum(count - done) FILTER (WHERE first_published IS NOT NULL), 0) AS events,
				coalesce(sum(count - done) FILTER (WHERE first_published IS NULL), 0) AS deliveries
			FROM deferred GROUP BY tenant HAVING min(deferred_at) < now() - interval '1 second')
		SELECT tenant, events, deliveries, since, coalesce(weight, 1), coalesce(rate_limit, 0),
			count(*) OVER (), sum(events) OVER ()::bigint, sum(deliveries) OVER ()::bigint
		FROM waiting LEFT JOIN tenants USING (tenant) ORDER BY events + deliveries DESC, tenant LIMIT $1`, largestDeferred)
	largest, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (t DeferredTenant, err error) {
		err = row.Scan(&t.Tenant, &t.Events, &t.Deliveries, &t.Since, &t.Weight, &t.RateLimit, &d.Tenants, &d.Events, &d.Deliveries)
		t.Since = t.Since.UTC()
		return t, err
	})
	if err != nil {
		return Deferred{}, fmt.Errorf("read the deferred work: %w", err)
	}
	d.Largest = largest
	return d, nil
}
