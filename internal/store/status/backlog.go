package status

import (
	"context"
	"fmt"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/store/postgres"
)

const largestBacklogs = 10

// Backlog is what waits in Postgres for slow endpoints.
type Backlog struct {
	Waiting   int64 `json:"waiting"`
	Endpoints int64 `json:"endpoints"`
	// Largest has up to ten endpoints, largest first.
	Largest []EndpointBacklog `json:"largest"`
}

// EndpointBacklog is one endpoint's share. It has no URL, because a URL may hold a token.
type EndpointBacklog struct {
	EndpointID uuid.UUID `json:"endpoint_id"`
	Tenant     string    `json:"tenant"`
	Waiting    int64     `json:"waiting"`
	// OldestSeconds is how long its next delivery has been in the backlog.
	OldestSeconds float64 `json:"oldest_seconds"`
	Suspended     bool    `json:"suspended"`
}

func readBacklog(ctx context.Context, store *postgres.Store) (backlog Backlog, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := store.CheckSchema(ctx); err != nil {
		return Backlog{}, fmt.Errorf("read the backlog: %w", err)
	}
	rows, _ := store.Pool().Query(ctx, `
		WITH largest AS (
			SELECT endpoint_id, sum(waiting)::bigint AS waiting, sum(sum(waiting)) OVER ()::bigint AS total, count(*) OVER () AS endpoints
			FROM backlog_lanes WHERE waiting > 0 GROUP BY endpoint_id ORDER BY 2 DESC, 1 LIMIT $1)
		SELECT l.endpoint_id, coalesce(e.tenant, ''), l.waiting, l.total, l.endpoints,
			coalesce(h.suspended_at IS NOT NULL AND h.resets = e.health_resets, false),
			(SELECT coalesce(round(extract(epoch FROM now() - min(head.queued_at)), 3), 0)::float8
				FROM backlog_lanes lane, LATERAL (
					SELECT queued_at FROM backlog b WHERE b.endpoint_id = lane.endpoint_id AND b.partition = lane.partition
					ORDER BY position LIMIT 1) head
				WHERE lane.endpoint_id = l.endpoint_id)
		FROM largest l LEFT JOIN endpoints e ON e.id = l.endpoint_id LEFT JOIN endpoint_health h ON h.endpoint_id = l.endpoint_id
		ORDER BY l.waiting DESC, l.endpoint_id`, largestBacklogs)
	largest, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (e EndpointBacklog, err error) {
		err = row.Scan(&e.EndpointID, &e.Tenant, &e.Waiting, &backlog.Waiting, &backlog.Endpoints, &e.Suspended, &e.OldestSeconds)
		return e, err
	})
	if err != nil {
		return Backlog{}, fmt.Errorf("read the backlog: %w", err)
	}
	backlog.Largest = largest
	return backlog, nil
}
