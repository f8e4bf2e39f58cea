package postgres

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// Changes is the configuration that changed after some version.
type Changes struct {
	Version int64
	// Whole means that this is all of the configuration, and that what it leaves out is gone. Postgres may have been
	// restored, so anything else that the caller remembers of it may be out of date too.
	Whole bool
	// Endpoints includes the deleted ones, unless Whole is set.
	Endpoints []*endpoint.Endpoint
	// Tenants has the limits of each tenant in which they have changed.
	Tenants map[string]share.Limits
	// Catalogue is nil if it has not changed.
	Catalogue *Catalogue
}

// Catalogue is the configuration that all tenants share. It is small, and is read whole.
type Catalogue struct {
	Version int64
	// Profiles holds the built-in and the derived ones by name.
	Profiles map[string]*profile.Profile
	// Schemas holds the JSON Schema of each event type that has one.
	Schemas map[string][]byte
}

const (
	columnsBeforeStart = `e.id, e.tenant, e.url, e.sealed_url, e.description, e.events, e.profile, e.credentials, e.filter, e.rate_limit,
		e.max_concurrency, e.ordered, e.is_active, e.epoch, e.health_resets, `
	columnsAfterStart = `, e.verified_at, e.disabled_at, e.disabled_reason, e.created_at, e.updated_at, e.deleted,
		e.transform, e.batch_max_events, e.batch_max_wait`

	endpointColumns     = columnsBeforeStart + `e.start` + columnsAfterStart
	columnsWithoutStart = columnsBeforeStart + `'{}'::json` + columnsAfterStart
)

// endpointFields gives the targets for endpointColumns.
func endpointFields(e *endpoint.Endpoint) []any {
	return []any{
		(*[16]byte)(&e.ID), &e.Tenant, &e.URL, &e.SealedURL, &e.Description, (*[]string)(&e.Events), &e.Profile, &e.Sealed, &e.Filter, &e.RateLimit,
		&e.MaxConcurrency, &e.Ordered, &e.Active, &e.Epoch, &e.HealthResets, &e.Start, (*optionalTime)(&e.VerifiedAt),
		(*optionalTime)(&e.DisabledAt), &e.DisabledReason, &e.CreatedAt, &e.UpdatedAt, &e.Deleted,
		&e.Transform, &e.Batch.MaxEvents, &e.Batch.MaxWait,
	}
}

// ChangesSince reads what changed after a version; 0 asks for everything. When nothing has, it costs one small query.
func (s *Store) ChangesSince(ctx context.Context, since int64) (Changes, error) {
	return s.changesSince(ctx, since, endpointColumns)
}

// SendingChangesSince is ChangesSince without each endpoint's Start, which is the costliest part to read and to hold.
func (s *Store) SendingChangesSince(ctx context.Context, since int64) (Changes, error) {
	return s.changesSince(ctx, since, columnsWithoutStart)
}

func (s *Store) changesSince(ctx context.Context, since int64, columns string) (Changes, error) {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	version, resync, err := s.versions(ctx, since)
	changes := Changes{Version: version, Whole: since == 0 || since < resync}
	if err != nil || version == since {
		return changes, err
	}
	if changes.Whole {
		since = 0
	}
	// The version is read first, so what follows is at least that new. Anything newer is just read again next time.
	rows, _ := s.pool.Query(ctx, `SELECT `+columns+` FROM endpoints e WHERE version > $1 AND ($1 > 0 OR NOT deleted)`, since)
	changes.Endpoints, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (*endpoint.Endpoint, error) {
		e := new(endpoint.Endpoint)
		return e, row.Scan(endpointFields(e)...)
	})
	if err != nil {
		return changes, fmt.Errorf("read endpoints: %w", err)
	}
	if changes.Tenants, err = s.limitsSince(ctx, since); err != nil {
		return changes, err
	}
	// This comes after the endpoints, so that it has every profile that they name.
	changes.Catalogue, err = s.CatalogueSince(ctx, since)
	return changes, err
}

// CatalogueSince reads the catalogue, or returns nil if it has not changed after the version.
func (s *Store) CatalogueSince(ctx context.Context, since int64) (*Catalogue, error) {
	c := &Catalogue{}
	if err := s.pool.QueryRow(ctx, `SELECT catalogue_version FROM installation`).Scan(&c.Version); err != nil || c.Version <= since {
		return nil, err
	}
	c.Profiles, c.Schemas = map[string]*profile.Profile{}, map[string][]byte{}
	for _, name := range profile.BuiltinNames() {
		c.Profiles[name], _ = profile.Builtin(name)
	}

	var name, schema string
	var spec profile.Spec
	rows, _ := s.pool.Query(ctx, `SELECT name, spec FROM profiles`)
	_, err := pgx.ForEachRow(rows, []any{&name, &spec}, func() (err error) {
		c.Profiles[name], err = profile.Derive(name, spec)
		spec = profile.Spec{}
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("read profiles: %w", err)
	}
	rows, _ = s.pool.Query(ctx, `SELECT name, schema FROM event_types WHERE schema IS NOT NULL`)
	_, err = pgx.ForEachRow(rows, []any{&name, &schema}, func() error {
		c.Schemas[name] = []byte(schema)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read event types: %w", err)
	}
	return c, nil
}

// changeCatalogue is change for profiles and event types.
func (s *Store) changeCatalogue(ctx context.Context, write func(pgx.Tx) error) error {
	return s.change(ctx, func(tx pgx.Tx, version int64) error {
		if _, err := tx.Exec(ctx, `UPDATE installation SET catalogue_version = $1`, version); err != nil {
			return err
		}
		return write(tx)
	})
}
