package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// Profile returns a built-in or a derived profile, or ErrNotFound.
func (s *Store) Profile(ctx context.Context, name string) (*profile.Profile, error) {
	return readProfile(ctx, s.pool, name)
}

func readProfile(ctx context.Context, q querier, name string) (*profile.Profile, error) {
	if p, ok := profile.Builtin(name); ok {
		return p, nil
	}
	spec, err := queryOne(ctx, q, pgx.RowTo[profile.Spec], `SELECT spec FROM profiles WHERE name = $1`, name)
	if err != nil {
		return nil, err
	}
	return profile.Derive(name, spec)
}

var profileSettings = replaceable{"profile", `SELECT spec FROM profiles WHERE name = $1`}

// PutProfile creates or replaces a derived profile, unless check refuses an endpoint that has it. Of that endpoint
// check gets only the ID, the tenant and the credentials.
func (s *Store) PutProfile(ctx context.Context, name string, spec profile.Spec, check func(*endpoint.Endpoint) error) error {
	ctx, cancel := context.WithTimeout(ctx, CallTimeout)
	defer cancel()
	return s.changeCatalogue(ctx, func(tx pgx.Tx) error {
		var e endpoint.Endpoint
		rows, _ := tx.Query(ctx, `SELECT id, tenant, credentials FROM endpoints WHERE profile = $1 AND NOT deleted`, name)
		if _, err := pgx.ForEachRow(rows, []any{&e.ID, &e.Tenant, &e.Sealed}, func() error { return check(&e) }); err != nil {
			return err
		}
		return profileSettings.put(ctx, tx, "", name, func() error {
			_, err := tx.Exec(ctx, `
				INSERT INTO profiles (name, spec) VALUES ($1, $2)
				ON CONFLICT (name) DO UPDATE SET spec = excluded.spec, updated_at = now()`, name, spec)
			return err
		})
	})
}
