// Package portal serves the web pages: a tenant's under /portal, and the operator's under /operator. They act through
// package manage, as the API does.
package portal

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/ingest/portal/pass"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Settings configure the portal. Links and sessions are signed and not stored, so only their end, the erasure of their
// tenant, or a change of the admin or master key takes them back.
type Settings struct {
	PortalLinkTTL      time.Duration `name:"portal-link-ttl" default:"15m" help:"How long a link into the portal can be opened."`
	PortalSessionTTL   time.Duration `name:"portal-session-ttl" default:"1h" help:"How long a tenant stays in the portal after opening a link."`
	OperatorSessionTTL time.Duration `name:"operator-session-ttl" default:"12h" help:"How long the operator stays signed in."`

	PortalFrameOrigins []string      `help:"Origins whose pages may embed the tenants' portal in a frame, such as https://app.example.com, separated by commas. By default none may."`
	Brand              BrandSettings `embed:""`
}

// Parts are what a Portal works with.
type Parts struct {
	Service  *manage.Service
	Keyring  *keyring.Keyring
	AdminKey string
	// PublicURL is empty unless it was set.
	PublicURL string
	Log       zerolog.Logger

	// These are for the operator's view of the pipeline.
	Kafka   kafka.Settings
	Sources kafka.SourceSettings
	Store   *postgres.Store
}

// Portal is safe for concurrent use.
type Portal struct {
	Parts
	settings Settings
	signer   pass.Signer
	origins  *http.CrossOriginProtection
	views    *views
	sites    map[area]site
	readings readings
}

// New checks the settings and parses the pages.
func New(settings Settings, parts Parts) (*Portal, error) {
	if min(settings.PortalLinkTTL, settings.PortalSessionTTL, settings.OperatorSessionTTL) < time.Second {
		return nil, errors.New("--portal-link-ttl, --portal-session-ttl and --operator-session-ttl must be at least 1s")
	}
	p := &Portal{Parts: parts, settings: settings, signer: pass.NewSigner(parts.Keyring, parts.AdminKey), origins: http.NewCrossOriginProtection()}
	if public, err := url.Parse(parts.PublicURL); err == nil && public.Host != "" {
		// A proxy may send another Host than the one in the browser's Origin.
		if err := p.origins.AddTrustedOrigin(public.Scheme + "://" + public.Host); err != nil {
			return nil, fmt.Errorf("--public-url: %w", err)
		}
	}
	var tenants site
	var err error
	if tenants.ancestors, err = frameAncestors(settings.PortalFrameOrigins); err != nil {
		return nil, err
	}
	if p.views, err = parseViews(); err != nil {
		return nil, err
	}
	tenants.brand, err = settings.Brand.brand(p.views)
	p.sites = map[area]site{tenantArea: tenants, operatorArea: {brand: brand{Name: "Hookflume", Logo: p.views.assetPath("logo.svg")}}}
	return p, err
}

// Mount adds every page to mux.
func (p *Portal) Mount(mux *http.ServeMux) {
	mux.HandleFunc("GET /portal/assets/{name}", p.views.serveAsset)
	for pattern, page := range map[string]handler{
		"/portal/":              notFound,
		"GET /portal/enter":     p.enterByLink,
		"GET /portal/closed":    p.closed,
		"POST /portal/sign-out": p.asTenant(manage.ScopeRead, p.signOut),

		"GET /portal":                 p.asTenant(manage.ScopeRead, p.listEndpoints),
		"GET /portal/{$}":             p.asTenant(manage.ScopeRead, p.listEndpoints),
		"GET /portal/endpoints/{id}":  p.asTenant(manage.ScopeRead, p.showEndpoint),
		"GET /portal/events":          p.asTenant(manage.ScopeRead, p.events),
		"GET /portal/deliveries":      p.asTenant(manage.ScopeRead, p.listDeliveries),
		"GET /portal/event-types":     p.asTenant(manage.ScopeRead, p.listEventTypes),
		"GET /portal/audit-log":       p.asTenant(manage.ScopeRead, p.listAuditLog),
		"GET /portal/deliveries/{id}": p.asTenant(manage.ScopeRead, p.showDelivery),

		"GET /portal/endpoints/new":           p.asTenant(manage.ScopeManage, p.newEndpoint),
		"POST /portal/endpoints/new":          p.asTenant(manage.ScopeManage, p.createEndpoint),
		"GET /portal/endpoints/{id}/edit":     p.asTenant(manage.ScopeManage, p.editEndpoint),
		"POST /portal/endpoints/{id}/edit":    p.asTenant(manage.ScopeManage, p.updateEndpoint),
		"POST /portal/endpoints/{id}/test":    p.onEndpoint(p.sendTest),
		"POST /portal/endpoints/{id}/rotate":  p.onEndpoint(p.rotateSecret),
		"POST /portal/endpoints/{id}/disable": p.onEndpoint(p.disable),
		"POST /portal/endpoints/{id}/enable":  p.onEndpoint(p.enable),
		"POST /portal/endpoints/{id}/recover": p.onEndpoint(p.enableAndRecover),
		"POST /portal/endpoints/{id}/delete":  p.asTenant(manage.ScopeManage, p.deleteEndpoint),
		"POST /portal/deliveries/{id}/resend": p.asTenant(manage.ScopeManage, p.resend),
	} {
		mux.Handle(pattern, p.serve(tenantArea, page))
	}
	for pattern, page := range map[string]handler{
		"/operator/":              notFound,
		"GET /operator/enter":     p.enterByLink,
		"GET /operator/sign-in":   p.askForKey,
		"POST /operator/sign-in":  p.signIn,
		"POST /operator/sign-out": p.signedIn(p.signOut),

		"GET /operator":              p.signedIn(p.showOverview),
		"GET /operator/{$}":          p.signedIn(p.showOverview),
		"GET /operator/pipeline":     p.signedIn(p.showPipeline),
		"GET /operator/dead-letters": p.signedIn(p.listDeadLetters),
		"GET /operator/search":       p.signedIn(p.search),
		"GET /operator/tenants":      p.signedIn(p.listTenants),
		"GET /operator/audit-log":    p.signedIn(p.listAuditLog),
		"GET /operator/open":         p.signedIn(p.openTenant),

		"GET /operator/tenants/erasures":  p.signedIn(p.listErasures),
		"POST /operator/tenants/erasures": p.signedIn(p.eraseTenant),

		"GET /operator/sources":          p.signedIn(p.listSources),
		"GET /operator/sources/mapping":  p.signedIn(p.showSource),
		"POST /operator/sources/mapping": p.signedIn(p.submitSource),
		"POST /operator/sources/delete":  p.signedIn(p.deleteSource),
	} {
		mux.Handle(pattern, p.serve(operatorArea, page))
	}
}

// Link returns the path of a link into the tenant's portal, and when it stops working.
func (p *Portal) Link(ctx context.Context, tenant string, readOnly bool) (path string, expires time.Time, err error) {
	generation, err := p.Service.Generation(ctx, tenant)
	expires = time.Now().Add(p.settings.PortalLinkTTL).Truncate(time.Second).UTC()
	return tenantArea.link(p.signer, pass.Pass{Tenant: tenant, ReadOnly: readOnly, Generation: generation}, expires), expires, err
}

// OperatorLink returns the path of a link that signs in as the operator of the installation with these keys.
func OperatorLink(keys *keyring.Keyring, adminKey string, expires time.Time) string {
	return operatorArea.link(pass.NewSigner(keys, adminKey), pass.Pass{}, expires)
}
