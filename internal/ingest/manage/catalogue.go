package manage

import (
	"context"
	"slices"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/notice"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/eventschema"
)

// EventType is an entry of the catalogue.
type EventType = postgres.EventType

// EventTypes lists the catalogue.
func (s *Service) EventTypes(ctx context.Context, r PageRequest) (Page[EventType], error) {
	page, err := s.parts.Store.EventTypes(ctx, bounded(r))
	return page, s.failed(monitor.Postgres, "event type", err)
}

// Subscribable returns the event types that the tenant's endpoints may name, without their schemas. It is empty when
// they may name any.
func (s *Service) Subscribable(ctx context.Context, tenant string) ([]EventType, error) {
	types, err := s.parts.Store.AllEventTypes(ctx)
	if err != nil || len(types) == 0 || tenant != event.OperatorTenant {
		return types, s.failed(monitor.Postgres, "event type", err)
	}
	notices := []EventType{
		{Name: notice.DeliveryExhausted, Description: "A delivery has used up its attempts.", Default: true},
		{Name: notice.EndpointDisabled, Description: "An endpoint was disabled.", Default: true},
	}
	for _, t := range types {
		if !slices.ContainsFunc(notices[:2], named(t.Name)) {
			t.Default = false
			notices = append(notices, t)
		}
	}
	return notices, nil
}

func named(name string) func(EventType) bool {
	return func(t EventType) bool { return t.Name == name }
}

// PutEventType creates or replaces an entry. Its schema applies at once on this instance, and within a second on others.
func (s *Service) PutEventType(ctx context.Context, t EventType) (EventType, error) {
	if err := event.ValidateType(t.Name); err != nil {
		return EventType{}, Invalid("name", "%v", err)
	}
	if err := checkText("description", t.Description, maxDescription); err != nil {
		return EventType{}, err
	}
	if t.Schema != "" {
		if _, err := eventschema.Compile([]byte(t.Schema)); err != nil {
			return EventType{}, Invalid("schema", "%v", err)
		}
	}
	stored, err := s.parts.Store.PutEventType(ctx, t)
	if err == nil {
		err = s.loadSchemas(ctx)
	}
	return stored, s.failed(monitor.Postgres, "event type", err)
}

// DeleteEventType removes an entry. Endpoints that subscribe to it stay subscribed.
func (s *Service) DeleteEventType(ctx context.Context, name string) error {
	if err := event.ValidateType(name); err != nil {
		return Invalid("name", "%v", err)
	}
	err := s.parts.Store.DeleteEventType(ctx, name)
	if err == nil {
		err = s.loadSchemas(ctx)
	}
	return s.failed(monitor.Postgres, "event type", err)
}

// schemaSet is the compiled schemas of one version of the catalogue. It is never changed.
type schemaSet struct {
	version int64
	byType  map[string]compiledSchema
}

type compiledSchema struct {
	*eventschema.Schema
	text string
}

// Schema returns the text of an event type's schema, or "". It asks no server.
func (s *Service) Schema(eventType string) string { return s.schemas.Load().byType[eventType].text }

// CheckData returns nil unless the event's type has a schema that its data breaks. It asks no server.
func (s *Service) CheckData(e *event.Event) error {
	schema, ok := s.schemas.Load().byType[e.Type]
	if !ok {
		return nil
	}
	if err := schema.Check(e.Data); err != nil {
		return Invalid("data", "data does not fit the schema of %s: %v", e.Type, err)
	}
	return nil
}

func (s *Service) loadSchemas(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	known := s.schemas.Load()
	catalogue, err := s.parts.Store.CatalogueSince(ctx, known.version)
	if err != nil || catalogue == nil {
		return err
	}
	loaded := &schemaSet{version: catalogue.Version, byType: map[string]compiledSchema{}}
	for name, text := range catalogue.Schemas {
		schema := known.byType[name]
		if schema.text != string(text) {
			schema.text = string(text)
			if schema.Schema, err = eventschema.Compile(text); err != nil {
				s.parts.Runtime.Log.Error().Err(err).Str("event_type", name).Msg("a stored schema is unusable and is not enforced; save it again")
				continue
			}
		}
		loaded.byType[name] = schema
	}
	// Another load may have finished meanwhile, and the newer one must stand.
	for known.version < loaded.version && !s.schemas.CompareAndSwap(known, loaded) {
		known = s.schemas.Load()
	}
	return nil
}
