package api

import (
	"context"
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

// Key is an API key in a response. It is exported to be embedded: see ByID.
type Key struct {
	ID        string    `json:"id" format:"uuid"`
	Tenant    *string   `json:"tenant"`
	Scopes    []string  `json:"scopes" nullable:"false"`
	CreatedAt time.Time `json:"created_at"`
}

func showKey(k manage.Key) Key {
	return Key{ID: k.ID.String(), Tenant: orNull(k.Tenant), Scopes: k.Scopes, CreatedAt: k.CreatedAt.UTC()}
}

func (a *api) registerKeys() {
	admin := manage.ScopeAdmin
	register(a, route{id: "createKey", pattern: "POST /keys", summary: "Make an API key", scope: admin, status: http.StatusCreated}, a.createKey)
	register(a, route{id: "listKeys", pattern: "GET /keys", summary: "List API keys", scope: admin}, a.listKeys)
	register(a, route{id: "revokeKey", pattern: "DELETE /keys/{id}", summary: "Revoke an API key", scope: admin}, a.revokeKey)
}

type newKey struct {
	Tenant *string        `json:"tenant,omitempty" doc:"The key's tenant. Omit it for a producer key, which can publish for any tenant and do nothing else."`
	Scopes []manage.Scope `json:"scopes,omitempty" doc:"One or more of events:publish, webhooks:read and webhooks:manage."`
}

type createdKey struct {
	Key
	Text string `json:"key" doc:"Shown only in this response, so store it now."`
}

func (a *api) createKey(ctx context.Context, _ call, in *struct{ Body *newKey }) (*reply[createdKey], error) {
	body := orEmpty(in.Body)
	key, text, err := a.service.CreateKey(ctx, body.Tenant, body.Scopes)
	return &reply[createdKey]{createdKey{showKey(key), text}}, err
}

type keyFilters struct {
	Paging
	Tenant string `query:"tenant" doc:"Only this tenant's keys."`
}

func (a *api) listKeys(ctx context.Context, c call, in *keyFilters) (*list[Key], error) {
	page, err := a.service.Keys(ctx, in.Tenant, in.request())
	return newList(c, page, showKey), err
}

func (a *api) revokeKey(ctx context.Context, _ call, in *ByID) (*struct{}, error) {
	return nil, a.service.RevokeKey(ctx, in.ID.UUID)
}
