package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/share"
)

// Tenant is a tenant that has been registered, or has had an endpoint or a key.
type Tenant struct {
	Tenant string
	Name   string
	// Profile is the one that its new endpoints take.
	Profile string
	share.Limits
	// MaxEndpoints is nil unless it has a limit of its own.
	MaxEndpoints *int
	CreatedAt    time.Time
	UpdatedAt    time.Time
}

const tenantColumns = `tenant, name, profile, weight, rate_limit, max_endpoints, created_at, updated_at`

// Tenant reads a tenant, or returns ErrNotFound.
func (s *Store) Tenant(ctx context.Context, tenant string) (Tenant, error) {
	return queryOne(ctx, s.pool, pgx.RowToStructByPos[Tenant], `SELECT `+tenantColumns+` FROM tenants WHERE tenant = $1`, tenant)
}

// Tenants lists the tenants.
func (s *Store) Tenants(ctx context.Context, r PageRequest) (Page[Tenant], error) {
	return listing[Tenant]{
		query: `SELECT ` + tenantColumns + ` FROM tenants WHERE true`, created: "created_at", key: "tenant",
		scan:     pgx.RowToStructByPos[Tenant],
		position: func(t Tenant) (time.Time, string) { return t.CreatedAt, t.Tenant },
	}.page(ctx, s, r)
}

// TenantFields are a change to a tenant. What is nil stays as it is.
type TenantFields struct {
	Name, Profile *string
	Weight        *int
	RateLimit     *float64
	// MaxEndpoints points to nil to go back to the default.
	MaxEndpoints **int
}

var tenantSettings = replaceable{"tenant", `
	SELECT jsonb_strip_nulls(jsonb_build_object('name', nullif(name, ''), 'profile', nullif(profile, 'default'), 'weight', nullif(weight, 1),
		'rate_limit', nullif(rate_limit, 0), 'max_endpoints', max_endpoints))
	FROM tenants WHERE tenant = $1`}

// PutTenant creates or changes a tenant.
func (s *Store) PutTenant(ctx context.Context, tenant string, f TenantFields) (t Tenant, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var maxEndpoints *int
	if f.MaxEndpoints != nil {
		maxEndpoints = *f.MaxEndpoints
	}
	err = s.change(ctx, func(tx pgx.Tx, version int64) error {
		return tenantSettings.put(ctx, tx, tenant, tenant, func() error {
			if _, err := tx.Exec(ctx, `INSERT INTO tenants (tenant) VALUES ($1) ON CONFLICT DO NOTHING`, tenant); err != nil {
				return err
			}
			// Turns that were taken at a low rate may reach hours ahead.
			t, err = queryOne(ctx, tx, pgx.RowToStructByPos[Tenant], `
				WITH turns AS (DELETE FROM tenant_turns WHERE tenant = $1 AND $5::float8 <> (SELECT rate_limit FROM tenants WHERE tenant = $1))
				UPDATE tenants SET name = coalesce($2, name), profile = coalesce($3, profile), weight = coalesce($4::int, weight),
					rate_limit = coalesce($5, rate_limit), max_endpoints = CASE WHEN $6::bool THEN $7::int ELSE max_endpoints END,
					version = CASE WHEN $4 IS NULL AND $5 IS NULL THEN version ELSE $8 END, updated_at = now()
				WHERE tenant = $1 RETURNING `+tenantColumns,
				tenant, f.Name, f.Profile, f.Weight, f.RateLimit, f.MaxEndpoints != nil, maxEndpoints, version)
			return err
		})
	})
	return t, err
}

// limitsSince reads the limits of the tenants in which they have changed after a version. An erasure resets them.
func (s *Store) limitsSince(ctx context.Context, since int64) (map[string]share.Limits, error) {
	var tenant string
	var limits share.Limits
	changed := map[string]share.Limits{}
	rows, _ := s.pool.Query(ctx, `
		SELECT tenant, weight, rate_limit FROM (
			SELECT tenant, weight, rate_limit, version FROM tenants WHERE version > $1 AND version > 0
			UNION ALL SELECT tenant, 1, 0, generation FROM erasures WHERE generation > $1 AND $1 > 0) AS changed
		ORDER BY version`, since)
	_, err := pgx.ForEachRow(rows, []any{&tenant, &limits.Weight, &limits.RateLimit}, func() error {
		changed[tenant] = limits
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read tenants: %w", err)
	}
	return changed, nil
}

// EndpointLimitError refuses a tenant one more endpoint.
type EndpointLimitError struct{ Limit int }

func (e *EndpointLimitError) Error() string {
	return fmt.Sprintf("the tenant may have at most %d endpoints", e.Limit)
}

// CheckEndpointLimit returns an EndpointLimitError unless the tenant may have one more.
func (s *Store) CheckEndpointLimit(ctx context.Context, tenant string, byDefault int) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return checkEndpointLimit(ctx, s.pool, tenant, byDefault)
}

func checkEndpointLimit(ctx context.Context, q querier, tenant string, byDefault int) error {
	type usage struct{ Limit, Count int }
	u, err := queryOne(ctx, q, pgx.RowToStructByPos[usage], `
		SELECT coalesce(max(max_endpoints), $2), coalesce(max(endpoint_count), 0) FROM tenants WHERE tenant = $1`,
		tenant, byDefault)
	if err == nil && u.Count >= u.Limit {
		return &EndpointLimitError{u.Limit}
	}
	return err
}

// Turns is a stretch of a tenant's rate limit, which one deliverer takes so that no other uses it.
type Turns struct {
	Tenant string
	Length time.Duration
	// Wait is how long from now the stretch begins. TakeTurns sets it.
	Wait time.Duration
}

// TakeTurns gives each the next free stretch, which may have begun up to slack ago. No tenant may be named twice.
func (s *Store) TakeTurns(ctx context.Context, wanted []Turns, slack time.Duration) error {
	tenants, seconds, places := make([]string, len(wanted)), make([]float64, len(wanted)), map[string]*Turns{}
	for i := range wanted {
		tenants[i], seconds[i], places[wanted[i].Tenant] = wanted[i].Tenant, wanted[i].Length.Seconds(), &wanted[i]
	}
	var tenant string
	var untilEnd float64
	// Rows are locked in one order, so that two deliverers cannot deadlock.
	rows, _ := s.pool.Query(ctx, `
		INSERT INTO tenant_turns AS t (tenant, taken_until)
		SELECT tenant, now() + make_interval(secs => seconds) FROM unnest($1::text[], $2::float8[]) AS w (tenant, seconds) ORDER BY tenant
		ON CONFLICT (tenant) DO UPDATE SET taken_until = greatest(t.taken_until, now() - make_interval(secs => $3)) + (excluded.taken_until - now())
		RETURNING tenant, extract(epoch FROM taken_until - clock_timestamp())::float8`, tenants, seconds, slack.Seconds())
	_, err := pgx.ForEachRow(rows, []any{&tenant, &untilEnd}, func() error {
		places[tenant].Wait = time.Duration(untilEnd*float64(time.Second)) - places[tenant].Length
		return nil
	})
	return err
}

// HasDeferredEvents reports whether fanout may be holding back an event that the tenant published in a span of time.
func (s *Store) HasDeferredEvents(ctx context.Context, tenant string, since, until time.Time) (waiting bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err = s.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM deferred WHERE tenant = $1 AND last_published >= $2 AND first_published < $3)`,
		tenant, since, until).Scan(&waiting)
	return waiting && since.Before(until), err
}
