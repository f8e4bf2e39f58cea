package api

import (
	"bytes"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

const tenantHeader = "X-Tenant"

// call is what the gate has found out about a request.
type call struct {
	caller *manage.Caller
	// tenant is set if the route acts for one.
	tenant string
	// baseURL begins any link to this server, and has no slash at its end.
	baseURL string
	url     *url.URL
}

type callKey struct{}

// gate comes before huma: it checks the key first, so that a stranger learns nothing from how input is refused.
func (a *api) gate(rt route) func(huma.Context, func(huma.Context)) {
	return func(ctx huma.Context, next func(huma.Context)) {
		r, w := humago.Unwrap(ctx)
		w.Header().Set("Cache-Control", "no-store")
		c, err := a.admit(rt, r)
		var body []byte
		if err == nil {
			body, err = readJSON(r)
		}
		if err == nil {
			err = c.caller.StillValid()
		}
		if err != nil {
			writeError(w, err)
			return
		}
		if rt.slow {
			// This fails only on a closed connection.
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(manage.RecoveryTimeout + time.Minute))
		}
		// A body is JSON whatever its label: curl calls it a form unless told otherwise.
		r.Header.Set("Content-Type", jsonType)
		r.Body = io.NopCloser(bytes.NewReader(body))
		next(huma.WithValue(humago.NewContext(ctx.Operation(), r, humaWriter{w}), callKey{}, c))
	}
}

func (a *api) admit(rt route, r *http.Request) (call, error) {
	caller, err := authorize(a.service, r, rt.scope)
	c := call{caller: caller, baseURL: a.baseURL(r), url: r.URL}
	if err != nil {
		return c, err
	}
	if _, err := url.ParseQuery(r.URL.RawQuery); err != nil {
		return c, manage.Invalid("query", "%v", err)
	}
	if !rt.actsForTenant() {
		return c, nil
	}
	if c.tenant = caller.Tenant; !caller.Admin {
		return c, nil
	}
	if c.tenant = r.Header.Get(tenantHeader); c.tenant == "" {
		if rt.anyTenant && len(r.Header.Values(tenantHeader)) == 0 {
			return c, nil
		}
		return c, manage.Invalid(tenantHeader, "X-Tenant is required with the admin key: put the tenant to act for in this header")
	}
	return c, manage.CheckTenant(tenantHeader, c.tenant)
}

func authorize(service *manage.Service, r *http.Request, scope manage.Scope) (*manage.Caller, error) {
	scheme, key, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		key = ""
	}
	caller, err := service.Authenticate(r.Context(), strings.TrimSpace(key))
	if err != nil {
		return nil, err
	}
	return caller, caller.Admit(scope)
}

func (a *api) baseURL(r *http.Request) string {
	switch {
	case a.publicURL != "":
		return a.publicURL
	case r.Header.Get("X-Forwarded-Proto") == "https":
		return "https://" + r.Host
	default:
		return "http://" + r.Host
	}
}
