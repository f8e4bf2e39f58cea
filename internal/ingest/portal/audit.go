package portal

import (
	"net/http"
	"strings"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

type auditPage struct {
	Filter  manage.AuditQuery
	Entries []auditRow
	Next    string
}

type auditRow struct{ manage.AuditEntry }

// What is the action in words.
func (r auditRow) What() string { return label(strings.ReplaceAll(r.Action, ".", " ")) }

// Who is the actor in words, or empty for an API key.
func (r auditRow) Who() string {
	return map[string]string{postgres.ActorAdmin: "Operator", postgres.ActorPortal: "Portal user", postgres.ActorCLI: "Command line"}[r.Actor]
}

// listAuditLog serves both areas. Only the operator's session has no tenant.
func (p *Portal) listAuditLog(v *visit) error {
	q := manage.AuditQuery{Tenant: v.Tenant, Actor: v.field("actor"), Action: v.field("action"), Target: v.field("target")}
	if v.Operator() {
		q.Tenant = v.field("tenant")
	}
	found, err := p.Service.AuditLog(v.ctx(), q, manage.PageRequest{Cursor: v.Cursor(), Limit: pageSize})
	if err != nil {
		return err
	}
	page := auditPage{Filter: q, Next: found.Next}
	for _, entry := range found.Items {
		page.Entries = append(page.Entries, auditRow{entry})
	}
	return p.render(v, http.StatusOK, "audit-log", page)
}
