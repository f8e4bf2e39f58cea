package api

import (
	"context"
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

func (a *api) registerPortalLinks() {
	register(a, route{
		id: "createPortalLink", pattern: "POST /portal-links", summary: "Make a short-lived link into the tenant's portal",
		scope: manage.ScopeRead, status: http.StatusCreated,
	}, a.createPortalLink)
}

type portalLinkOptions struct {
	ReadOnly bool `json:"read_only,omitempty" doc:"Whether the link is read-only. It always is if the key lacks the scope webhooks:manage."`
}

type portalLink struct {
	URL       string    `json:"url" doc:"Anyone who has this link can open the portal, so treat it as a secret."`
	ExpiresAt time.Time `json:"expires_at"`
	ReadOnly  bool      `json:"read_only"`
}

func (a *api) createPortalLink(ctx context.Context, c call, in *struct{ Body *portalLinkOptions }) (*reply[portalLink], error) {
	readOnly := orEmpty(in.Body).ReadOnly || !c.caller.Has(manage.ScopeManage)
	path, expires, err := a.portal.Link(ctx, c.tenant, readOnly)
	return &reply[portalLink]{portalLink{URL: c.baseURL + path, ExpiresAt: expires, ReadOnly: readOnly}}, err
}
