package postgres

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// Origin is the row of a file that an endpoint is imported from. It is zero for any other endpoint.
type Origin struct {
	// URL is whole. ID is empty if the row has none.
	URL, ID string
}

// hash leaves out the password, which might be guessed from it.
func (o Origin) hash() string {
	if o.URL == "" {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256([]byte(endpoint.WithoutPassword(o.URL))))
}

// ErrImported means that another request has just imported the same row.
var ErrImported = errors.New("the row has been imported already")

// ofOrigin is the condition that endpoints_by_origin serves.
const ofOrigin = ` AND e.tenant = $1 AND coalesce(e.imported_url, left(e.url, 300)) = left($2, 300) AND ($3 = '' OR e.imported_id = ANY(ARRAY[$3, '']))`

// ImportedFrom reads the tenant's endpoints that the row stands for: the one whose ID it has, or else those that were
// imported from a row with its URL and with no other ID.
func (s *Store) ImportedFrom(ctx context.Context, tenant string, from Origin) ([]*EndpointState, error) {
	if id, err := uuid.Parse(from.ID); err == nil {
		if own, err := s.Endpoint(ctx, tenant, id); !errors.Is(err, ErrNotFound) {
			return []*EndpointState{own}, err
		}
	}
	return queryAll(ctx, s.pool, scanEndpointState, selectEndpointStates+ofOrigin, tenant, from.hash(), from.ID)
}

// CreatedLike reads the tenant's endpoints that were not imported, and that may have this URL behind their mask.
func (s *Store) CreatedLike(ctx context.Context, tenant, url string) ([]*EndpointState, error) {
	return queryAll(ctx, s.pool, scanEndpointState, selectEndpointStates+ofOrigin, tenant, endpoint.MaskURL(url), "")
}

func checkNotImported(ctx context.Context, tx pgx.Tx, tenant string, from Origin) error {
	if from == (Origin{}) {
		return nil
	}
	var imported bool
	err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM endpoints e WHERE NOT e.deleted`+ofOrigin+`)`, tenant, from.hash(), from.ID).Scan(&imported)
	if imported {
		return ErrImported
	}
	return err
}
