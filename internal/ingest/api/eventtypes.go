package api

import (
	"context"
	"encoding/json"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

type eventType struct {
	Name        string          `json:"name"`
	Description string          `json:"description"`
	Default     bool            `json:"default"`
	Schema      json.RawMessage `json:"schema"`
	CreatedAt   time.Time       `json:"created_at"`
	UpdatedAt   time.Time       `json:"updated_at"`
}

func showEventType(t manage.EventType) eventType {
	shown := eventType{Name: t.Name, Description: t.Description, Default: t.Default, CreatedAt: t.CreatedAt.UTC(), UpdatedAt: t.UpdatedAt.UTC()}
	if t.Schema != "" {
		shown.Schema = json.RawMessage(t.Schema)
	}
	return shown
}

func (a *api) registerEventTypes() {
	admin := manage.ScopeAdmin
	register(a, route{id: "listEventTypes", pattern: "GET /event-types", summary: "List the catalogue", scope: manage.ScopeRead, shared: true}, a.listEventTypes)
	register(a, route{id: "putEventType", pattern: "PUT /event-types/{name}", summary: "Add or replace an event type", scope: admin}, a.putEventType)
	register(a, route{id: "deleteEventType", pattern: "DELETE /event-types/{name}", summary: "Remove an event type", scope: admin}, a.deleteEventType)
}

func (a *api) listEventTypes(ctx context.Context, c call, in *Paging) (*list[eventType], error) {
	page, err := a.service.EventTypes(ctx, in.request())
	return newList(c, page, showEventType), err
}

type eventTypeSettings struct {
	Description string          `json:"description,omitempty" doc:"At most 500 characters."`
	Default     bool            `json:"default,omitempty" doc:"Whether an endpoint that is created without events subscribes to this type."`
	Schema      json.RawMessage `json:"schema,omitempty" doc:"A JSON Schema that the data of its events must fit."`
}

func (a *api) putEventType(ctx context.Context, _ call, in *withName[*eventTypeSettings]) (*reply[eventType], error) {
	body := orEmpty(in.Body)
	t := manage.EventType{Name: in.Name, Description: body.Description, Default: body.Default}
	if string(body.Schema) != "null" {
		t.Schema = string(body.Schema)
	}
	t, err := a.service.PutEventType(ctx, t)
	return &reply[eventType]{showEventType(t)}, err
}

func (a *api) deleteEventType(ctx context.Context, _ call, in *ByName) (*struct{}, error) {
	return nil, a.service.DeleteEventType(ctx, in.Name)
}
