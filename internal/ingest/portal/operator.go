package portal

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/ingest/portal/pass"
	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/history"
)

const (
	maxLetters = 100
	maxMatches = 50
)

type signInPage struct{ Note, Error string }

func (p *Portal) askForKey(v *visit) error {
	notes := map[string]string{
		"expired": "That link has expired. Sign in with the admin key instead.",
		"invalid": "That link is not valid. Sign in with the admin key instead.",
		"left":    "You have signed out.",
	}
	return p.render(v, http.StatusOK, "sign-in", signInPage{Note: notes[v.field("why")]})
}

func (p *Portal) signIn(v *visit) error {
	if caller, err := p.Service.Authenticate(v.ctx(), strings.TrimSpace(v.r.PostForm.Get("key"))); err != nil || !caller.Admin {
		return p.render(v, http.StatusUnauthorized, "sign-in", signInPage{Error: "That is not the admin key."})
	}
	p.startSession(v, operatorArea, pass.Pass{})
	return v.redirect(operatorArea.home)
}

func (p *Portal) listTenants(v *visit) error {
	page, err := p.Service.Tenants(v.ctx(), manage.PageRequest{Cursor: v.Cursor(), Limit: pageSize})
	if err != nil {
		return err
	}
	return p.render(v, http.StatusOK, "tenants", page)
}

// openTenantPath leads the operator to a tenant's endpoint or delivery, as kind says.
func openTenantPath(tenant, kind string, id uuid.UUID) string {
	return "/operator/open?" + url.Values{"tenant": {tenant}, kind: {id.String()}}.Encode()
}

// openTenant gives the operator a session in a tenant's portal.
func (p *Portal) openTenant(v *visit) error {
	tenant := v.field("tenant")
	if err := manage.CheckTenant("tenant", tenant); err != nil {
		return err
	}
	generation, err := p.Service.Generation(v.ctx(), tenant)
	if err != nil {
		return err
	}
	grant := pass.Pass{Tenant: tenant, ByOperator: true, Generation: generation}
	p.startSession(v, tenantArea, grant)
	switch {
	case v.field("endpoint") != "":
		return v.redirect(endpointPath(parseID(v.field("endpoint"))))
	case v.field("delivery") != "":
		return v.redirect(deliveryPath(parseID(v.field("delivery"))))
	case v.r.Form.Get("event") != "":
		return v.redirect(eventPath(v.r.Form.Get("event")))
	default:
		return v.redirect(tenantArea.home)
	}
}

func (p *Portal) listDeadLetters(v *visit) error {
	ctx, cancel := context.WithTimeout(v.ctx(), kafkaTimeout)
	defer cancel()
	letters, err := deadletter.Latest(ctx, p.Kafka, maxLetters)
	if err != nil {
		p.Log.Warn().Err(err).Msg("the dead letters could not be read")
		return manage.Unavailable("the dead letters cannot be read, because Kafka is not responding")
	}
	return p.render(v, http.StatusOK, "dead-letters", letters)
}

type searchPage struct {
	ID     string
	Events []history.EventSummary
	Found  deliveryTable
}

func (p *Portal) search(v *visit) error {
	page := searchPage{ID: v.field("id")}
	if page.ID != "" {
		matches, err := p.Service.Search(v.ctx(), page.ID, maxMatches)
		if err != nil {
			return err
		}
		page.Events = matches.Events
		if page.Found, err = p.withEndpoints(v, matches.Deliveries); err != nil {
			return err
		}
		page.Found.AcrossTenants = true
	}
	return p.render(v, http.StatusOK, "search", page)
}
