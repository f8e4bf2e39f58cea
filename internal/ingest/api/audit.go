package api

import (
	"context"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

type auditEntry struct {
	ID     string    `json:"id" format:"uuid"`
	At     time.Time `json:"at"`
	Tenant *string   `json:"tenant" doc:"Null for a change that only the admin key sees."`
	Actor  string    `json:"actor" doc:"An API key's ID, admin, portal, or cli for a command that uses no key."`
	Action string    `json:"action" doc:"Such as endpoint.created or secret.rotated."`
	Target string    `json:"target" doc:"The ID or name of what was changed."`
	Fields []string  `json:"fields" nullable:"false" doc:"The names of the fields that were set or changed. Values are never logged."`
}

func showAuditEntry(e manage.AuditEntry) auditEntry {
	return auditEntry{ID: e.ID.String(), At: e.At.UTC(), Tenant: orNull(e.Tenant), Actor: e.Actor, Action: e.Action, Target: e.Target, Fields: e.Fields}
}

func (a *api) registerAuditLog() {
	register(a, route{
		id: "listAuditLog", pattern: "GET /audit-log", summary: "List who changed what; the admin key without X-Tenant sees all",
		scope: manage.ScopeRead, anyTenant: true,
	}, a.listAuditLog)
}

type auditFilters struct {
	Paging
	Actor  string `query:"actor"`
	Action string `query:"action"`
	Target string `query:"target"`
	Since  string `query:"since" doc:"Made at or after this RFC 3339 time."`
	Until  string `query:"until" doc:"Made before this RFC 3339 time."`
}

func (a *api) listAuditLog(ctx context.Context, c call, in *auditFilters) (*list[auditEntry], error) {
	since, until, err := Period{in.Since, in.Until}.parse()
	if err != nil {
		return nil, err
	}
	q := manage.AuditQuery{Tenant: c.tenant, Actor: in.Actor, Action: in.Action, Target: in.Target, Since: since, Until: until}
	page, err := a.service.AuditLog(ctx, q, in.request())
	return newList(c, page, showAuditEntry), err
}
