package postgres

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

// Tenant is a tenant that has been registered, or has had an endpoint or a key.
type Tenant struct {
	Tenant string
	Name   string
	// Profile is the one that its new endpoints take.
	Profile   string
	CreatedAt time.Time
	UpdatedAt time.Time
}

const tenantColumns = `tenant, name, profile, created_at, updated_at`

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

// PutTenant creates or changes a tenant. What is nil stays as it is.
func (s *Store) PutTenant(ctx context.Context, tenant string, name, profile *string) (Tenant, error) {
	return queryOne(ctx, s.pool, pgx.RowToStructByPos[Tenant], `
		INSERT INTO tenants AS t (tenant, name, profile) VALUES ($1, coalesce($2, ''), coalesce($3, 'default'))
		ON CONFLICT (tenant) DO UPDATE SET name = coalesce($2, t.name), profile = coalesce($3, t.profile), updated_at = now()
		RETURNING `+tenantColumns, tenant, name, profile)
}
