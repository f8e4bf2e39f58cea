package api

import (
	"context"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

type tenant struct {
	Tenant       string    `json:"tenant"`
	Name         string    `json:"name"`
	Profile      string    `json:"profile"`
	Weight       int       `json:"weight"`
	RateLimit    *float64  `json:"rate_limit"`
	MaxEndpoints int       `json:"max_endpoints"`
	CreatedAt    time.Time `json:"created_at"`
	UpdatedAt    time.Time `json:"updated_at"`
}

func (a *api) showTenant(t manage.Tenant) tenant {
	return tenant{
		Tenant: t.Tenant, Name: t.Name, Profile: t.Profile, Weight: t.Weight, RateLimit: orNull(t.RateLimit),
		MaxEndpoints: a.service.MaxEndpoints(t), CreatedAt: t.CreatedAt.UTC(), UpdatedAt: t.UpdatedAt.UTC(),
	}
}

func (a *api) registerTenants() {
	admin := manage.ScopeAdmin
	register(a, route{id: "listTenants", pattern: "GET /tenants", summary: "List tenants", scope: admin}, a.listTenants)
	register(a, route{id: "getTenant", pattern: "GET /tenants/{tenant}", summary: "Read a tenant", scope: admin}, a.getTenant)
	register(a, route{id: "putTenant", pattern: "PUT /tenants/{tenant}", summary: "Register or change a tenant", scope: admin}, a.putTenant)
}

func (a *api) listTenants(ctx context.Context, c call, in *Paging) (*list[tenant], error) {
	page, err := a.service.Tenants(ctx, in.request())
	return newList(c, page, a.showTenant), err
}

type byTenant struct {
	Tenant string `path:"tenant"`
}

func (a *api) getTenant(ctx context.Context, _ call, in *byTenant) (*reply[tenant], error) {
	t, err := a.service.Tenant(ctx, in.Tenant)
	return &reply[tenant]{a.showTenant(t)}, err
}

type tenantSettings struct {
	Name         *string            `json:"name,omitempty" doc:"At most 200 characters; unchanged if absent."`
	Profile      *string            `json:"profile,omitempty" doc:"The profile that its new endpoints take; unchanged if absent."`
	Weight       *int               `json:"weight,omitempty" doc:"From 1 to 100: its share against other tenants that have work waiting; unchanged if absent."`
	RateLimit    clearable[float64] `json:"rate_limit,omitzero" doc:"Deliveries a second over all its endpoints; null or 0 is no limit."`
	MaxEndpoints clearable[*int]    `json:"max_endpoints,omitzero" doc:"How many endpoints it may have; null is the installation's default."`
}

type tenantChange struct {
	Tenant string `path:"tenant"`
	Body   *tenantSettings
}

func (a *api) putTenant(ctx context.Context, _ call, in *tenantChange) (*reply[tenant], error) {
	body := orEmpty(in.Body)
	t, err := a.service.PutTenant(ctx, in.Tenant, manage.TenantFields{
		Name: body.Name, Profile: body.Profile, Weight: body.Weight, RateLimit: body.RateLimit.value, MaxEndpoints: body.MaxEndpoints.value,
	})
	return &reply[tenant]{a.showTenant(t)}, err
}
