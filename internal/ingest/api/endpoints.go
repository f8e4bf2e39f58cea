package api

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

// Endpoint is an endpoint in a response. It is exported to be embedded: see ByID.
type Endpoint struct {
	ID                  string            `json:"id" format:"uuid"`
	Tenant              string            `json:"tenant"`
	URL                 string            `json:"url"`
	Description         string            `json:"description"`
	Events              []string          `json:"events" nullable:"false"`
	Profile             string            `json:"profile"`
	PublicKey           string            `json:"public_key,omitempty" doc:"The public key that verifies signatures, if the profile signs with Ed25519."`
	IsActive            bool              `json:"is_active"`
	Headers             map[string]string `json:"headers"`
	Filter              *string           `json:"filter"`
	RateLimit           *float64          `json:"rate_limit"`
	MaxConcurrency      *int              `json:"max_concurrency"`
	Ordered             bool              `json:"ordered"`
	Auth                *Auth             `json:"auth,omitempty" doc:"Absent if it has none."`
	TLS                 *shownTLS         `json:"tls,omitempty" doc:"Absent if it has none."`
	Transform           *string           `json:"transform"`
	Batch               *batch            `json:"batch,omitempty" doc:"Absent if it has none."`
	Backlog             int64             `json:"backlog" doc:"The number of deliveries waiting in the endpoint's backlog."`
	VerifiedAt          *time.Time        `json:"verified_at"`
	LastSuccessAt       *time.Time        `json:"last_success_at"`
	LastFailureAt       *time.Time        `json:"last_failure_at"`
	ConsecutiveFailures int               `json:"consecutive_failures"`
	SuspendedAt         *time.Time        `json:"suspended_at" doc:"Set from reaching the profile's failure threshold until a request succeeds."`
	DisablesAt          *time.Time        `json:"disables_at" doc:"While it is suspended: when it will be disabled unless a request succeeds."`
	LearnedRateLimit    *float64          `json:"learned_rate_limit" doc:"Set while it is held to this many requests a second, after 429 or 503 responses or an outage."`
	LearnedConcurrency  *int              `json:"learned_concurrency" doc:"Set while it is held to this many open requests, after timeouts."`
	DisabledAt          *time.Time        `json:"disabled_at" doc:"Set if the endpoint was disabled automatically, by its profile's failure rule."`
	DisabledReason      *string           `json:"disabled_reason"`
	CreatedAt           time.Time         `json:"created_at"`
	UpdatedAt           time.Time         `json:"updated_at"`
}

func showEndpoint(e *manage.Endpoint) Endpoint {
	headers := e.Headers
	if headers == nil {
		headers = map[string]string{}
	}
	return Endpoint{
		ID: e.ID.String(), Tenant: e.Tenant, URL: e.WholeURL, Description: e.Description, Events: e.Events, Profile: e.Profile,
		PublicKey: e.PublicKey, IsActive: e.Active, Headers: headers, Filter: orNull(e.Filter), RateLimit: orNull(e.RateLimit),
		MaxConcurrency: orNull(e.MaxConcurrency), Ordered: e.Ordered, Backlog: e.Backlog, VerifiedAt: timeOrNull(e.VerifiedAt),
		Auth: showAuth(e.Auth), TLS: showTLS(e.TLS), Transform: orNull(e.Transform), Batch: showBatch(e.Batch),
		LastSuccessAt: timeOrNull(e.LastSuccessAt), LastFailureAt: timeOrNull(e.LastFailureAt),
		ConsecutiveFailures: e.ConsecutiveFailures, SuspendedAt: timeOrNull(e.SuspendedAt), DisabledAt: timeOrNull(e.DisabledAt),
		DisablesAt: timeOrNull(e.DisablesAt), LearnedRateLimit: orNull(e.Learned.Rate), LearnedConcurrency: orNull(e.Learned.Concurrency),
		DisabledReason: orNull(e.DisabledReason), CreatedAt: e.CreatedAt.UTC(), UpdatedAt: e.UpdatedAt.UTC(),
	}
}

// EndpointSettings are the fields that creating and changing an endpoint share. It is exported to be embedded.
type EndpointSettings struct {
	Description    clearable[string]            `json:"description,omitzero" doc:"At most 500 characters."`
	Events         []string                     `json:"events,omitempty" doc:"Event types, prefixes such as upload.*, or *."`
	IsActive       *bool                        `json:"is_active,omitempty"`
	Headers        clearable[map[string]string] `json:"headers,omitzero" doc:"Added to every request, and stored encrypted."`
	Filter         clearable[string]            `json:"filter,omitzero" doc:"A CEL expression that an event must satisfy."`
	RateLimit      clearable[float64]           `json:"rate_limit,omitzero" doc:"The most requests a second. null or 0 means no limit."`
	MaxConcurrency clearable[int]               `json:"max_concurrency,omitzero" doc:"The most requests open at once, from 1 to 1000. null or 0 means the default of 32."`
	Ordered        *bool                        `json:"ordered,omitempty" doc:"Send deliveries one at a time, in order. A delivery that is being retried blocks the ones behind it."`
	Auth           clearable[*authSettings]     `json:"auth,omitzero" doc:"How requests log in to the receiver. A secret that is left out is kept, unless a URL moves to another host."`
	TLS            clearable[*tlsSettings]      `json:"tls,omitzero" doc:"A private authority and a client certificate. Verification is never switched off."`
	Transform      clearable[string]            `json:"transform,omitzero" doc:"A CEL expression whose value is the whole body."`
	Batch          clearable[*batch]            `json:"batch,omitzero" doc:"Send deliveries together, as a JSON array under one signature."`
}

func (s *EndpointSettings) fields(url *string) (manage.EndpointFields, error) {
	auth, authErr := parseObject(s.Auth, (*authSettings).parse)
	own, tlsErr := parseObject(s.TLS, (*tlsSettings).parse)
	together, batchErr := parseObject(s.Batch, (*batch).parse)
	return manage.EndpointFields{
		URL: url, Description: s.Description.value, Events: s.Events, Active: s.IsActive, Headers: s.Headers.value,
		Filter: s.Filter.value, RateLimit: s.RateLimit.value, MaxConcurrency: s.MaxConcurrency.value, Ordered: s.Ordered,
		Auth: auth, TLS: own, Transform: s.Transform.value, Batch: together,
	}, cmp.Or(authErr, tlsErr, batchErr)
}

func (a *api) registerEndpoints() {
	read, write := manage.ScopeRead, manage.ScopeManage
	register(a, route{id: "createEndpoint", pattern: "POST /webhooks", summary: "Ping a URL and create its endpoint", scope: write, status: http.StatusCreated}, a.createEndpoint)
	register(a, route{id: "importEndpoint", pattern: "POST /webhooks/import", summary: "Create an endpoint unless the tenant has it", scope: write}, a.importEndpoint)
	register(a, route{id: "listEndpoints", pattern: "GET /webhooks", summary: "List endpoints", scope: read}, a.listEndpoints)
	register(a, route{id: "getEndpoint", pattern: "GET /webhooks/{id}", summary: "Read an endpoint", scope: read}, a.getEndpoint)
	register(a, route{id: "updateEndpoint", pattern: "PATCH /webhooks/{id}", summary: "Change, disable or enable an endpoint", scope: write}, a.updateEndpoint)
	register(a, route{id: "deleteEndpoint", pattern: "DELETE /webhooks/{id}", summary: "Delete an endpoint", scope: write}, a.deleteEndpoint)
	register(a, route{id: "testEndpoint", pattern: "POST /webhooks/{id}/test", summary: "Send a test event now", scope: write}, a.testEndpoint)
	register(a, route{id: "rotateSecret", pattern: "POST /webhooks/{id}/rotate-secret", summary: "Replace the signing secret", scope: write}, a.rotateSecret)
}

// NewEndpoint is the body that creates an endpoint. It is exported to be embedded.
type NewEndpoint struct {
	URL    string  `json:"url" doc:"An HTTPS URL whose host has only public addresses."`
	Secret *string `json:"secret,omitempty" doc:"The signing secret; generated if absent."`
	EndpointSettings
}

type createdEndpoint struct {
	Endpoint
	Secret string `json:"secret" doc:"Shown only in this response, so store it now."`
}

func (a *api) createEndpoint(ctx context.Context, c call, in *struct{ Body NewEndpoint }) (*reply[createdEndpoint], error) {
	fields, err := in.Body.fields(&in.Body.URL)
	if err != nil {
		return nil, err
	}
	e, secret, err := a.service.CreateEndpoint(ctx, c.tenant, fields, in.Body.Secret)
	if err != nil {
		return nil, err
	}
	return &reply[createdEndpoint]{createdEndpoint{showEndpoint(e), secret}}, nil
}

func (a *api) listEndpoints(ctx context.Context, c call, in *Paging) (*list[Endpoint], error) {
	page, err := a.service.Endpoints(ctx, c.tenant, in.request())
	return newList(c, page, showEndpoint), err
}

func (a *api) getEndpoint(ctx context.Context, c call, in *ByID) (*reply[Endpoint], error) {
	e, err := a.service.Endpoint(ctx, c.tenant, in.ID.UUID)
	if err != nil {
		return nil, err
	}
	return &reply[Endpoint]{showEndpoint(e)}, nil
}

type endpointChange struct {
	URL *string `json:"url,omitempty" doc:"A new URL must answer a ping before it is saved."`
	EndpointSettings
}

func (a *api) updateEndpoint(ctx context.Context, c call, in *withID[endpointChange]) (*reply[Endpoint], error) {
	fields, err := in.Body.fields(in.Body.URL)
	if err != nil {
		return nil, err
	}
	e, err := a.service.UpdateEndpoint(ctx, c.tenant, in.ID.UUID, fields)
	if err != nil {
		return nil, err
	}
	return &reply[Endpoint]{showEndpoint(e)}, nil
}

func (a *api) deleteEndpoint(ctx context.Context, c call, in *ByID) (*struct{}, error) {
	return nil, a.service.DeleteEndpoint(ctx, c.tenant, in.ID.UUID)
}

type testResult struct {
	Success    bool    `json:"success"`
	StatusCode *int    `json:"status_code"`
	DurationMS int64   `json:"duration_ms"`
	ErrorKind  *string `json:"error_kind"`
	Error      *string `json:"error"`
}

type testOptions struct {
	_         struct{} `additionalProperties:"true"`
	Transform bool     `json:"transform,omitempty" doc:"Apply the endpoint's transform to the test event."`
	Batch     bool     `json:"batch,omitempty" doc:"Send it as a batch of one, if the endpoint has batches."`
}

func (a *api) testEndpoint(ctx context.Context, c call, in *withID[*testOptions]) (*reply[testResult], error) {
	as := orEmpty(in.Body)
	result, err := a.service.TestEndpoint(ctx, c.tenant, in.ID.UUID, manage.TestOptions{Transform: as.Transform, Batch: as.Batch})
	return &reply[testResult]{testResult{
		Success: result.ErrorKind == "", StatusCode: orNull(result.StatusCode), DurationMS: result.Duration.Milliseconds(),
		ErrorKind: orNull(result.ErrorKind), Error: orNull(result.Error),
	}}, err
}

type rotation struct {
	Grace  *string `json:"grace,omitempty" doc:"How long the old secret goes on signing, from 0s to 720h; 24h if absent."`
	Secret *string `json:"secret,omitempty" doc:"The new secret; generated if absent."`
}

type rotatedSecret struct {
	Secret      string     `json:"secret" doc:"Shown only in this response, so store it now."`
	PublicKey   string     `json:"public_key,omitempty"`
	GraceEndsAt *time.Time `json:"grace_ends_at"`
}

func (a *api) rotateSecret(ctx context.Context, c call, in *withID[*rotation]) (_ *reply[rotatedSecret], err error) {
	body, grace := orEmpty(in.Body), manage.DefaultGrace
	if body.Grace != nil {
		if grace, err = time.ParseDuration(*body.Grace); err != nil {
			return nil, manage.Invalid("grace", `grace must be a duration such as "24h" or "0s"`)
		}
	}
	r, err := a.service.RotateSecret(ctx, c.tenant, in.ID.UUID, grace, body.Secret)
	if err != nil {
		return nil, err
	}
	return &reply[rotatedSecret]{rotatedSecret{r.Secret, r.Endpoint.PublicKey, timeOrNull(r.GraceEndsAt)}}, nil
}
