package manage

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"slices"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// keyPrefix lets people and secret scanners recognise a key.
const keyPrefix = "hfk_"

// Key is what is known of an API key.
type Key = postgres.APIKey

// CreateKey makes a key and returns its text, which is not stored. With a nil tenant it is a producer's key, which
// publishes for any tenant and does nothing else.
func (s *Service) CreateKey(ctx context.Context, tenant *string, scopes []Scope) (Key, string, error) {
	owner, allowed := "", []Scope{ScopePublish}
	if tenant != nil {
		if err := CheckTenant("tenant", *tenant); err != nil {
			return Key{}, "", err
		}
		owner, allowed = *tenant, []Scope{ScopePublish, ScopeRead, ScopeManage}
	} else if scopes == nil {
		scopes = allowed
	}
	var names []string
	for _, scope := range scopes {
		switch {
		case slices.Contains(allowed, scope):
			names = append(names, string(scope))
		case tenant == nil:
			return Key{}, "", Invalid("scopes", "a key without a tenant may have only %s", ScopePublish)
		default:
			return Key{}, "", Invalid("scopes", "%.40q is not one of %v", scope, allowed)
		}
	}
	if len(names) == 0 {
		return Key{}, "", Invalid("scopes", "scopes must contain one or more of %v", allowed)
	}
	text := keyPrefix + rand.Text() + rand.Text()
	hash := sha256.Sum256([]byte(text))
	key, err := s.parts.Store.CreateAPIKey(ctx, hash[:], owner, distinct(names))
	return key, text, s.failed(monitor.Postgres, "key", err)
}

// Keys lists a tenant's keys, or all if it is empty.
func (s *Service) Keys(ctx context.Context, tenant string, r PageRequest) (Page[Key], error) {
	if tenant != "" {
		if err := CheckTenant("tenant", tenant); err != nil {
			return Page[Key]{}, err
		}
	}
	page, err := s.parts.Store.APIKeys(ctx, tenant, bounded(r))
	return page, s.failed(monitor.Postgres, "key", err)
}

// RevokeKey ends a key: at once on this instance, and within a second on others.
func (s *Service) RevokeKey(ctx context.Context, id uuid.UUID) error {
	hash, err := s.parts.Store.RevokeAPIKey(ctx, id)
	if err != nil {
		return s.failed(monitor.Postgres, "key", err)
	}
	s.callers.remove(hash)
	return nil
}
