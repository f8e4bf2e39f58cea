package postgres

import (
	"context"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
)

// APIKey is what is known of a key. Of the key itself only a hash is stored.
type APIKey struct {
	ID uuid.UUID
	// Tenant is empty for a producer's key.
	Tenant    string
	Scopes    []string
	CreatedAt time.Time
	// Generation is its tenant's.
	Generation int64
}

const apiKeyColumns = `id, coalesce(tenant, ''), scopes, created_at, coalesce((SELECT generation FROM erasures WHERE tenant = api_keys.tenant), 0)`

// CreateAPIKey stores a key, and its tenant if that is new.
func (s *Store) CreateAPIKey(ctx context.Context, hash []byte, tenant string, scopes []string) (key APIKey, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	err = s.change(ctx, func(tx pgx.Tx, _ int64) (err error) {
		key, err = queryOne(ctx, tx, pgx.RowToStructByPos[APIKey], `
			WITH registered AS (INSERT INTO tenants (tenant) SELECT $3 WHERE $3 <> '' ON CONFLICT DO NOTHING)
			INSERT INTO api_keys (id, hash, tenant, scopes) VALUES ($1, $2, nullif($3, ''), $4) RETURNING `+apiKeyColumns,
			uuid.New(), hash, tenant, scopes)
		if err != nil {
			return err
		}
		return note(ctx, tx, Change{Tenant: tenant, Action: "key.created", Target: key.ID.String(), Fields: []string{"scopes"}})
	})
	return key, err
}

// APIKey finds a key by its hash, or returns ErrNotFound.
func (s *Store) APIKey(ctx context.Context, hash []byte) (APIKey, error) {
	return queryOne(ctx, s.pool, pgx.RowToStructByPos[APIKey], `SELECT `+apiKeyColumns+` FROM api_keys WHERE hash = $1`, hash)
}

// APIKeys lists a tenant's keys, or all if it is empty.
func (s *Store) APIKeys(ctx context.Context, tenant string, r PageRequest) (Page[APIKey], error) {
	return listing[APIKey]{
		query: `SELECT ` + apiKeyColumns + ` FROM api_keys WHERE ($4 = '' OR tenant = $4)`, created: "created_at", key: "id",
		scan:     pgx.RowToStructByPos[APIKey],
		position: func(k APIKey) (time.Time, string) { return k.CreatedAt, k.ID.String() },
	}.page(ctx, s, r, tenant)
}

// RevokeAPIKey deletes a key and returns its hash, or ErrNotFound.
func (s *Store) RevokeAPIKey(ctx context.Context, id uuid.UUID) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	type revoked struct {
		Hash   []byte
		Tenant string
	}
	var key revoked
	err := s.change(ctx, func(tx pgx.Tx, _ int64) (err error) {
		key, err = queryOne(ctx, tx, pgx.RowToStructByPos[revoked], `
			WITH revoked AS (DELETE FROM api_keys WHERE id = $1 RETURNING hash, tenant)
			UPDATE installation SET revocations = revocations + 1 FROM revoked RETURNING revoked.hash, coalesce(revoked.tenant, '')`, id)
		if err != nil {
			return err
		}
		return note(ctx, tx, Change{Tenant: key.Tenant, Action: "key.revoked", Target: id.String()})
	})
	return key.Hash, err
}

// RevokedAmong returns those of the hashes that are no key's.
func (s *Store) RevokedAmong(ctx context.Context, hashes [][]byte) ([][]byte, error) {
	return queryAll(ctx, s.pool, pgx.RowTo[[]byte], `
		SELECT known FROM unnest($1::bytea[]) known WHERE NOT EXISTS (SELECT FROM api_keys WHERE hash = known)`, hashes)
}

// Marks are the counters by which ingest learns that what it remembers is out of date.
type Marks struct {
	CatalogueVersion int64
	Revocations      int64
	// Erasing has the tenants whose erasure is unfinished, and ErasingSeconds the age of the oldest.
	Erasing        []string
	ErasingSeconds float64
}

// Marks costs one small query.
func (s *Store) Marks(ctx context.Context) (Marks, error) {
	return queryOne(ctx, s.pool, pgx.RowToStructByPos[Marks], `
		SELECT catalogue_version, revocations, erasing.* FROM installation, (
			SELECT array_agg(tenant), coalesce(extract(epoch FROM now()) - min(generation) / 1e6, 0)::float8 FROM erasures WHERE finished_at IS NULL) AS erasing`)
}
