package postgres

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

// EventType is an entry of the catalogue.
type EventType struct {
	Name        string
	Description string
	// Default marks a type that an endpoint gets when it names none.
	Default bool
	// Schema is a JSON Schema for the event's data, or empty.
	Schema    string
	CreatedAt time.Time
	UpdatedAt time.Time
}

const eventTypeColumns = `name, description, is_default, coalesce(schema, ''), created_at, updated_at`

// EventTypes lists the catalogue.
func (s *Store) EventTypes(ctx context.Context, r PageRequest) (Page[EventType], error) {
	return listing[EventType]{
		query: `SELECT ` + eventTypeColumns + ` FROM event_types WHERE true`, created: "created_at", key: "name",
		scan:     pgx.RowToStructByPos[EventType],
		position: func(t EventType) (time.Time, string) { return t.CreatedAt, t.Name },
	}.page(ctx, s, r)
}

// AllEventTypes reads the whole catalogue in order of name, without the schemas.
func (s *Store) AllEventTypes(ctx context.Context) ([]EventType, error) {
	return queryAll(ctx, s.pool, pgx.RowToStructByPos[EventType],
		`SELECT name, description, is_default, '', created_at, updated_at FROM event_types ORDER BY name COLLATE "C"`)
}

var eventTypeSettings = replaceable{"event_type", `
	SELECT jsonb_strip_nulls(jsonb_build_object('description', nullif(description, ''), 'default', nullif(is_default, false), 'schema', schema))
	FROM event_types WHERE name = $1`}

// PutEventType creates or replaces an entry.
func (s *Store) PutEventType(ctx context.Context, t EventType) (stored EventType, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err = s.changeCatalogue(ctx, func(tx pgx.Tx) error {
		return eventTypeSettings.put(ctx, tx, "", t.Name, func() (err error) {
			stored, err = queryOne(ctx, tx, pgx.RowToStructByPos[EventType], `
				INSERT INTO event_types (name, description, is_default, schema) VALUES ($1, $2, $3, nullif($4, ''))
				ON CONFLICT (name) DO UPDATE SET
					description = excluded.description, is_default = excluded.is_default, schema = excluded.schema, updated_at = now()
				RETURNING `+eventTypeColumns, t.Name, t.Description, t.Default, t.Schema)
			return err
		})
	})
	return stored, err
}

// DeleteEventType removes an entry, or returns ErrNotFound.
func (s *Store) DeleteEventType(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return s.changeCatalogue(ctx, func(tx pgx.Tx) error {
		if _, err := queryOne(ctx, tx, pgx.RowTo[string], `DELETE FROM event_types WHERE name = $1 RETURNING name`, name); err != nil {
			return err
		}
		return note(ctx, tx, Change{Action: "event_type.deleted", Target: name})
	})
}
