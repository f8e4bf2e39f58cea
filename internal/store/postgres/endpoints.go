package postgres

import (
	"context"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// EndpointState is an endpoint with what has become of it.
type EndpointState struct {
	endpoint.Endpoint
	endpoint.Health
	// Backlog is how many deliveries wait in Postgres.
	Backlog int64
	// StoppedAt is when it last became inactive, even if it has been enabled since.
	StoppedAt time.Time
	// ConfigVersion is the installation's, as of the same moment.
	ConfigVersion int64
}

const selectEndpointStates = `SELECT ` + endpointColumns + `,
		CASE WHEN h.resets = e.health_resets THEN h.consecutive_failures ELSE 0 END,
		CASE WHEN h.resets = e.health_resets AND e.is_active THEN h.suspended_at END,
		h.last_success_at, h.last_failure_at,
		CASE WHEN h.resets = e.health_resets AND e.is_active THEN h.learned_rate ELSE 0 END,
		CASE WHEN h.resets = e.health_resets AND e.is_active THEN h.learned_concurrency ELSE 0 END,
		(SELECT coalesce(sum(waiting), 0)::bigint FROM backlog_lanes WHERE endpoint_id = e.id AND e.is_active),
		e.stopped_at, (SELECT config_version FROM installation)
	FROM endpoints e LEFT JOIN endpoint_health h ON h.endpoint_id = e.id
	WHERE NOT e.deleted`

func scanEndpointState(row pgx.CollectableRow) (*EndpointState, error) {
	e := new(EndpointState)
	return e, row.Scan(append(endpointFields(&e.Endpoint), &e.ConsecutiveFailures, (*optionalTime)(&e.SuspendedAt),
		(*optionalTime)(&e.LastSuccessAt), (*optionalTime)(&e.LastFailureAt), &e.Learned.Rate, &e.Learned.Concurrency,
		&e.Backlog, (*optionalTime)(&e.StoppedAt), &e.ConfigVersion)...)
}

func readEndpoint(ctx context.Context, q querier, tenant string, id uuid.UUID) (*EndpointState, error) {
	return queryOne(ctx, q, scanEndpointState, selectEndpointStates+` AND e.tenant = $1 AND e.id = $2`, tenant, id)
}

// Endpoint reads one of the tenant's endpoints, or returns ErrNotFound.
func (s *Store) Endpoint(ctx context.Context, tenant string, id uuid.UUID) (*EndpointState, error) {
	return readEndpoint(ctx, s.pool, tenant, id)
}

// Endpoints lists the tenant's endpoints.
func (s *Store) Endpoints(ctx context.Context, tenant string, r PageRequest) (Page[*EndpointState], error) {
	return listing[*EndpointState]{
		query: selectEndpointStates + ` AND e.tenant = $4`, created: "e.created_at", key: "e.id", scan: scanEndpointState,
		position: func(e *EndpointState) (time.Time, string) { return e.CreatedAt, e.ID.String() },
	}.page(ctx, s, r, tenant)
}

// EndpointsByID reads the endpoints of any tenant that have these IDs and are not deleted.
func (s *Store) EndpointsByID(ctx context.Context, ids []uuid.UUID) ([]*EndpointState, error) {
	return queryAll(ctx, s.pool, scanEndpointState, selectEndpointStates+` AND e.id = ANY($1)`, ids)
}

// CreateEndpoint stores a new endpoint, and its tenant if that is new, unless check refuses the endpoint's profile
// as it stands then, or the tenant has as many as it may: maxEndpoints, if it has no limit of its own. It returns
// ErrImported if the origin has its endpoint already.
func (s *Store) CreateEndpoint(ctx context.Context, e *endpoint.Endpoint, from Origin, maxEndpoints int, check func(*profile.Profile) error) (created *EndpointState, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err = s.change(ctx, func(tx pgx.Tx, version int64) error {
		p, err := readProfile(ctx, tx, e.Profile)
		if err != nil {
			return err
		}
		if err := check(p); err != nil {
			return err
		}
		if err := checkNotImported(ctx, tx, e.Tenant, from); err != nil {
			return err
		}
		if err := checkEndpointLimit(ctx, tx, e.Tenant, maxEndpoints); err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `
			WITH registered AS (INSERT INTO tenants (tenant) VALUES ($2) ON CONFLICT DO NOTHING)
			INSERT INTO endpoints (id, tenant, url, description, events, profile, credentials, filter, rate_limit, max_concurrency,
				ordered, is_active, stopped_at, start, verified_at, version, sealed_url, transform, batch_max_events, batch_max_wait,
				imported_url, imported_id)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, CASE WHEN NOT $12 THEN now() END, $13, $14, $15, $16, $17, $18, $19,
				nullif($20, ''), $21)`,
			e.ID, e.Tenant, e.URL, e.Description, []string(e.Events), e.Profile, e.Sealed, e.Filter, e.RateLimit, e.MaxConcurrency,
			e.Ordered, e.Active, e.Start, optionalTime(e.VerifiedAt), version, e.SealedURL, e.Transform, e.Batch.MaxEvents, e.Batch.MaxWait,
			from.hash(), from.ID)
		if err != nil {
			return err
		}
		if created, err = readEndpoint(ctx, tx, e.Tenant, e.ID); err != nil {
			return err
		}
		return s.noteEndpoint(ctx, tx, nil, created)
	})
	return created, err
}

// UpdateEndpoint lets edit change the endpoint as it stands, and stores the result. Making it inactive ends its epoch.
// No other change of configuration runs meanwhile, so edit must not wait for anything.
func (s *Store) UpdateEndpoint(ctx context.Context, tenant string, id uuid.UUID, edit func(*endpoint.Endpoint, *profile.Profile) error) (updated *EndpointState, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err = s.change(ctx, func(tx pgx.Tx, version int64) error {
		e, err := readEndpoint(ctx, tx, tenant, id)
		if err != nil {
			return err
		}
		p, err := readProfile(ctx, tx, e.Profile)
		if err != nil {
			return err
		}
		before := *e
		if err := edit(&e.Endpoint, p); err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `
			UPDATE endpoints SET url = $2, description = $3, events = $4, credentials = $5, filter = $6, rate_limit = $7,
				max_concurrency = $8, ordered = $9, is_active = $10, health_resets = $11, start = $12, verified_at = $13,
				disabled_at = $14, disabled_reason = $15, version = $16, sealed_url = $17, transform = $18,
				batch_max_events = $19, batch_max_wait = $20, updated_at = now()
			WHERE id = $1`,
			id, e.URL, e.Description, []string(e.Events), e.Sealed, e.Filter, e.RateLimit, e.MaxConcurrency, e.Ordered, e.Active,
			e.HealthResets, e.Start, optionalTime(e.VerifiedAt), optionalTime(e.DisabledAt), e.DisabledReason, version, e.SealedURL,
			e.Transform, e.Batch.MaxEvents, e.Batch.MaxWait)
		if err == nil && before.Active && !e.Active {
			err = endEpoch(ctx, tx, version, id, "disabled by request")
		}
		if err != nil {
			return err
		}
		if updated, err = readEndpoint(ctx, tx, tenant, id); err != nil {
			return err
		}
		return s.noteEndpoint(ctx, tx, &before, updated)
	})
	return updated, err
}

// DeleteEndpoint ends the endpoint's epoch and forgets its URL and credentials, or returns ErrNotFound.
func (s *Store) DeleteEndpoint(ctx context.Context, tenant string, id uuid.UUID) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return s.change(ctx, func(tx pgx.Tx, version int64) error {
		if _, err := readEndpoint(ctx, tx, tenant, id); err != nil {
			return err
		}
		if err := endEpoch(ctx, tx, version, id, ""); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, `UPDATE endpoints SET url = '', sealed_url = NULL, credentials = '', imported_url = NULL, imported_id = '', deleted = true WHERE id = $1`, id)
		if err != nil {
			return err
		}
		return note(ctx, tx, Change{Tenant: tenant, Action: "endpoint.deleted", Target: id.String()})
	})
}
