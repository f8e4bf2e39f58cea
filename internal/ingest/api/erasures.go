package api

import (
	"context"
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

type erasure struct {
	Tenant           string     `json:"tenant"`
	Status           string     `json:"status" enum:"erasing,erased"`
	RequestedAt      time.Time  `json:"requested_at" doc:"When its keys, portal sessions, endpoints and waiting deliveries ended."`
	PostgresErasedAt *time.Time `json:"postgres_erased_at" doc:"When its backlog and deferred work were deleted."`
	HistoryErasedAt  *time.Time `json:"history_erased_at" doc:"When its events, deliveries and attempts were deleted."`
	FinishedAt       *time.Time `json:"finished_at" doc:"When a second pass had removed whatever was being written meanwhile."`
}

func showErasure(e manage.Erasure) erasure {
	return erasure{
		Tenant: e.Tenant, Status: e.Status(), RequestedAt: e.RequestedAt(),
		PostgresErasedAt: timeOrNull(e.PostgresErasedAt), HistoryErasedAt: timeOrNull(e.HistoryErasedAt), FinishedAt: timeOrNull(e.FinishedAt),
	}
}

func (a *api) registerErasures() {
	admin := manage.ScopeAdmin
	register(a, route{id: "eraseTenant", pattern: "DELETE /tenants/{tenant}", summary: "Erase a tenant and all its data", scope: admin, status: http.StatusAccepted}, a.eraseTenant)
	register(a, route{id: "listErasures", pattern: "GET /erasures", summary: "List the erased tenants", scope: admin}, a.listErasures)
	register(a, route{id: "getErasure", pattern: "GET /erasures/{tenant}", summary: "Read how far a tenant's erasure has come", scope: admin}, a.getErasure)
}

func (a *api) eraseTenant(ctx context.Context, _ call, in *byTenant) (*reply[erasure], error) {
	e, err := a.service.EraseTenant(ctx, in.Tenant)
	return &reply[erasure]{showErasure(e)}, err
}

func (a *api) listErasures(ctx context.Context, c call, in *Paging) (*list[erasure], error) {
	page, err := a.service.Erasures(ctx, in.request())
	return newList(c, page, showErasure), err
}

func (a *api) getErasure(ctx context.Context, _ call, in *byTenant) (*reply[erasure], error) {
	e, err := a.service.Erasure(ctx, in.Tenant)
	return &reply[erasure]{showErasure(e)}, err
}
