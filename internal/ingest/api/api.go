// Package api is the HTTP API. It publishes events to Kafka itself, and turns every other route into a call of package
// manage.
package api

import (
	"context"
	"encoding/json"
	"net/http"
	"reflect"
	"strings"
	"sync"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/ingest/portal"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

const (
	apiPrefix = "/api/v1"
	// anyPath is the pattern that gets what no other does.
	anyPath = "/"

	securityScheme = "key"
)

// api is every route. Add one to the API and its OpenAPI document with register; mount pages on mux.
type api struct {
	mux       *http.ServeMux
	huma      huma.API
	service   *manage.Service
	portal    *portal.Portal
	publicURL string
}

// Parts are what the API is made of.
type Parts struct {
	Runtime *daemon.Runtime
	Service *manage.Service
	Portal  *portal.Portal
	// Producer writes published events.
	Producer  *kgo.Client
	Topics    kafka.Topics
	Events    event.Settings
	PublicURL string
}

// New serves the API and the portal.
func New(p Parts) http.Handler {
	a := newAPI(p.Service, p.Portal, strings.TrimRight(p.PublicURL, "/"), newPublisher(p.Service, p.Producer, p.Topics, p.Events, p.Runtime))
	p.Portal.Mount(a.mux)
	return measured(p.Runtime, a.mux)
}

func newAPI(service *manage.Service, pages *portal.Portal, publicURL string, publish http.Handler) *api {
	a := &api{mux: http.NewServeMux(), service: service, portal: pages, publicURL: publicURL}
	format := huma.Format{Marshal: huma.DefaultJSONFormat.Marshal, Unmarshal: unmarshalBody}
	a.huma = humago.New(a.mux, huma.Config{
		OpenAPI: &huma.OpenAPI{
			OpenAPI: "3.1.0",
			Info:    &huma.Info{Title: "Hookflume", Version: "1", Description: "Publish events, and manage the endpoints that get them as webhooks."},
			Components: &huma.Components{SecuritySchemes: map[string]*huma.SecurityScheme{
				securityScheme: {Type: "http", Scheme: "bearer", Description: "An API key. Each operation names the scope that it needs."},
			}},
		},
		// huma writes its refusals as application/problem+json, and looks that up by its suffix.
		Formats:       map[string]huma.Format{jsonType: format, "json": format},
		DefaultFormat: jsonType,
		Transformers:  []huma.Transformer{restateHumaError},
	})
	a.mux.Handle("POST "+apiPrefix+"/events", publish)
	a.describePublishing()
	a.registerEndpoints()
	a.registerDeliveries()
	a.registerRecovery()
	a.registerEventTypes()
	a.registerSources()
	a.registerTenants()
	a.registerErasures()
	a.registerKeys()
	a.registerProfiles()
	a.registerPortalLinks()
	a.registerAuditLog()

	document := sync.OnceValues(a.document)
	serveDocument := func(w http.ResponseWriter, _ *http.Request) {
		text, err := document()
		if err != nil {
			writeError(w, err)
			return
		}
		w.Header().Set("Content-Type", jsonType)
		_, _ = w.Write(text) // the client has gone
	}
	a.mux.HandleFunc("GET /openapi.json", serveDocument)
	a.mux.HandleFunc("GET "+apiPrefix+"/openapi.json", serveDocument)
	a.mux.HandleFunc(anyPath, a.noRoute)
	return a
}

// document is the text of schemas/openapi.json.
func (a *api) document() ([]byte, error) {
	// huma lists its own form of an error, which restateHumaError keeps from ever being sent.
	delete(a.schemas().Map(), "ErrorModel")
	delete(a.schemas().Map(), "ErrorDetail")
	text, err := json.MarshalIndent(a.huma.OpenAPI(), "", "  ")
	return append(text, '\n'), err
}

func (a *api) schemas() huma.Registry { return a.huma.OpenAPI().Components.Schemas }

func (a *api) noRoute(w http.ResponseWriter, r *http.Request) {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete} {
		if _, pattern := a.mux.Handler(&http.Request{Method: method, Host: r.Host, URL: r.URL}); pattern != anyPath {
			allowed = append(allowed, method)
		}
	}
	if allowed == nil {
		writeError(w, manage.NotFound("route; "+apiPrefix+"/openapi.json lists them all"))
		return
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	writeError(w, &manage.Error{
		Status: http.StatusMethodNotAllowed, Code: manage.CodeMethodNotAllowed, Message: "this route takes only " + strings.Join(allowed, ", "),
	})
}

// route describes one operation.
type route struct {
	id string
	// pattern is a method and a path below apiPrefix.
	pattern string
	summary string
	// status is that of success. By default it is 200, or 204 without a body.
	status int
	scope  manage.Scope
	// shared marks a route that a tenant's key may call although it acts for no tenant.
	shared bool
	// anyTenant marks a route that the admin key may call without naming a tenant.
	anyTenant bool
	// slow marks a recovery, which may outlast the server's write time-out.
	slow bool
}

func (r route) actsForTenant() bool {
	return !r.shared && (r.scope == manage.ScopeRead || r.scope == manage.ScopeManage)
}

// register adds a route whose handler runs only for a key with the route's scope, and may return any error of
// package manage. In and Out are huma's: structs of parameters, headers and a Body.
func register[In, Out any](a *api, r route, handle func(context.Context, call, *In) (*Out, error)) {
	op := a.operation(r)
	op.Middlewares = huma.Middlewares{a.gate(r)}
	huma.Register(a.huma, op, func(ctx context.Context, in *In) (*Out, error) {
		c := ctx.Value(callKey{}).(call)
		out, err := handle(c.caller.Acting(ctx), c, in)
		if err != nil {
			return nil, newProblem(err)
		}
		return out, nil
	})
}

func (a *api) operation(r route) huma.Operation {
	method, path, _ := strings.Cut(r.pattern, " ")
	op := huma.Operation{
		OperationID: r.id, Method: method, Path: apiPrefix + path, Summary: r.summary, DefaultStatus: r.status,
		Tags:      []string{strings.Split(path, "/")[1]},
		Security:  []map[string][]string{{securityScheme: {string(r.scope)}}},
		Responses: map[string]*huma.Response{"default": a.response("An error.", reflect.TypeFor[problem]())},
		// The gate has read the body within its own limits.
		MaxBodyBytes: -1, BodyReadTimeout: -1,
	}
	if r.actsForTenant() {
		op.Parameters = []*huma.Param{tenantParameter("The tenant that the admin key acts for. A tenant's key always acts for its own.")}
	}
	return op
}

func (a *api) response(description string, body reflect.Type) *huma.Response {
	return &huma.Response{Description: description, Content: map[string]*huma.MediaType{jsonType: {Schema: a.schemas().Schema(body, true, "")}}}
}

func tenantParameter(description string) *huma.Param {
	return &huma.Param{Name: tenantHeader, In: "header", Description: description, Schema: &huma.Schema{Type: huma.TypeString}}
}
