package postgres

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/source"
)

// MaxSources bounds the sources, since every endpoint stores where each of them ended when it was created.
const MaxSources = 200

// ErrTooManySources refuses one more than MaxSources.
var ErrTooManySources = errors.New("there are too many sources")

const sourceColumns = `topic, spec, start, created_at, updated_at`

// Sources lists the sources.
func (s *Store) Sources(ctx context.Context, r PageRequest) (Page[source.Source], error) {
	return listing[source.Source]{
		query: `SELECT ` + sourceColumns + ` FROM sources WHERE true`, created: "created_at", key: "topic",
		scan:     pgx.RowToStructByPos[source.Source],
		position: func(s source.Source) (time.Time, string) { return s.CreatedAt, s.Topic },
	}.page(ctx, s, r)
}

// AllSources reads every source. They have changed only if the catalogue has.
func (s *Store) AllSources(ctx context.Context) ([]source.Source, error) {
	return queryAll(ctx, s.pool, pgx.RowToStructByPos[source.Source], `SELECT `+sourceColumns+` FROM sources ORDER BY topic`)
}

// Source reads one source, or returns ErrNotFound.
func (s *Store) Source(ctx context.Context, topic string) (source.Source, error) {
	return queryOne(ctx, s.pool, pgx.RowToStructByPos[source.Source], `SELECT `+sourceColumns+` FROM sources WHERE topic = $1`, topic)
}

var sourceSettings = replaceable{"source", `SELECT spec FROM sources WHERE topic = $1`}

// PutSource creates a source, or replaces its mapping and keeps its start.
func (s *Store) PutSource(ctx context.Context, put source.Source) (stored source.Source, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err = s.changeCatalogue(ctx, func(tx pgx.Tx) error {
		return sourceSettings.put(ctx, tx, "", put.Topic, func() (err error) {
			stored, err = queryOne(ctx, tx, pgx.RowToStructByPos[source.Source], `
				INSERT INTO sources (topic, spec, start)
				SELECT $1::text, $2::jsonb, $3::jsonb WHERE (SELECT count(*) FROM sources WHERE topic <> $1::text) < $4
				ON CONFLICT (topic) DO UPDATE SET spec = excluded.spec, updated_at = now()
				RETURNING `+sourceColumns, put.Topic, put.Spec, put.Start, MaxSources)
			if errors.Is(err, ErrNotFound) {
				return ErrTooManySources
			}
			return err
		})
	})
	return stored, err
}

// DeleteSource removes a source, or returns ErrNotFound.
func (s *Store) DeleteSource(ctx context.Context, topic string) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return s.changeCatalogue(ctx, func(tx pgx.Tx) error {
		if _, err := queryOne(ctx, tx, pgx.RowTo[string], `DELETE FROM sources WHERE topic = $1 RETURNING topic`, topic); err != nil {
			return err
		}
		return note(ctx, tx, Change{Action: "source.deleted", Target: topic})
	})
}
