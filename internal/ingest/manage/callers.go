package manage

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Scope is something that a key may do.
type Scope string

// The scopes. ScopeManage includes ScopeRead, and only the admin key has ScopeAdmin.
const (
	ScopePublish Scope = "events:publish"
	ScopeRead    Scope = "webhooks:read"
	ScopeManage  Scope = "webhooks:manage"
	ScopeAdmin   Scope = "admin"
)

// Caller is the holder of a valid key.
type Caller struct {
	Admin bool
	// Tenant is empty for the admin key and for a producer's key.
	Tenant string

	actor                postgres.Actor
	scopes               []string
	requests, publishing *rate.Limiter
	revoked              atomic.Bool
}

// StillValid is for a request that may have taken long to arrive. It fails if the key has been revoked since Authenticate.
func (c *Caller) StillValid() error {
	if c.revoked.Load() {
		return unauthorized()
	}
	return nil
}

func unauthorized() *Error {
	return &Error{
		Status: http.StatusUnauthorized, Code: CodeUnauthorized,
		Message: "the API key is missing, unknown or revoked; send a valid one as Authorization: Bearer <key>",
	}
}

// Operator is the holder of the admin key.
var Operator = &Caller{Admin: true, actor: postgres.Actor{Name: postgres.ActorAdmin}}

// Admit checks that the caller has the scope, and counts one request against its rate limit.
func (c *Caller) Admit(scope Scope) error {
	switch {
	case c.Admin:
		return nil
	case scope == ScopeAdmin:
		return Forbidden("only the admin key may do this")
	case !c.Has(scope):
		return Forbidden(fmt.Sprintf("this key lacks the scope %s", scope))
	}
	limiter := c.requests
	if scope == ScopePublish {
		limiter = c.publishing
	}
	if limiter == nil || limiter.Allow() {
		return nil
	}
	return &Error{
		Status: http.StatusTooManyRequests, Code: CodeRateLimited,
		Message:    fmt.Sprintf("this key may make %g such requests a second; wait for the time in Retry-After", limiter.Limit()),
		RetryAfter: max(time.Second, time.Duration(float64(time.Second)/float64(limiter.Limit()))),
	}
}

// Has reports whether the caller has the scope, and counts no request.
func (c *Caller) Has(scope Scope) bool {
	return c.Admin || slices.Contains(c.scopes, string(scope)) || scope == ScopeRead && c.Has(ScopeManage)
}

// newLimiter allows a second's worth of requests at once. It returns nil for no limit.
func newLimiter(perSecond float64) *rate.Limiter {
	if perSecond == 0 {
		return nil
	}
	return rate.NewLimiter(rate.Limit(perSecond), int(min(math.Ceil(perSecond), math.MaxInt32)))
}

// keyHash is the SHA-256 of a key. Keys are random, so a fast hash is enough, and since only hashes are compared, the
// time that a comparison takes says nothing about a key.
type keyHash = [sha256.Size]byte

// Authenticate finds the holder of a key. Only the first use of a key on this instance asks Postgres.
func (s *Service) Authenticate(ctx context.Context, key string) (*Caller, error) {
	hash := sha256.Sum256([]byte(key))
	if subtle.ConstantTimeCompare(hash[:], s.adminHash[:]) == 1 {
		return Operator, nil
	}
	caller, generation := s.callers.get(hash)
	if caller != nil {
		return caller, nil
	}
	stored, err := postgres.APIKey{}, postgres.ErrNotFound
	if strings.HasPrefix(key, keyPrefix) {
		stored, err = s.parts.Store.APIKey(ctx, hash[:])
	}
	if errors.Is(err, postgres.ErrNotFound) {
		return nil, unauthorized()
	}
	if err != nil {
		return nil, s.failed(monitor.Postgres, "key", err)
	}
	return s.callers.add(hash, generation, &Caller{
		Tenant: stored.Tenant, scopes: stored.Scopes, actor: postgres.Actor{Name: stored.ID.String(), Tenant: stored.Tenant, Generation: stored.Generation},
		requests: newLimiter(s.settings.APIRateLimit), publishing: newLimiter(s.settings.PublishRateLimit),
	}), nil
}

// Visitor is the caller that stands for a tenant's portal sessions of one scope. They share the rate limit of one key.
func (s *Service) Visitor(tenant string, generation int64, scope Scope) *Caller {
	// A cache of their own, or this text would pass for a key.
	hash := sha256.Sum256(fmt.Appendln(nil, tenant, generation, scope))
	caller, revocations := s.visitors.get(hash)
	if caller != nil {
		return caller
	}
	return s.visitors.add(hash, revocations, &Caller{
		Tenant: tenant, scopes: []string{string(scope)}, requests: newLimiter(s.settings.APIRateLimit),
		actor: postgres.Actor{Name: postgres.ActorPortal, Tenant: tenant, Generation: generation},
	})
}

func (s *Service) forgetRevoked(ctx context.Context) error {
	revoked, err := s.parts.Store.RevokedAmong(ctx, s.callers.hashes())
	s.callers.remove(revoked...)
	return err
}

const maxCallers = 50_000

// callerCache remembers valid keys until they are revoked.
type callerCache struct {
	mu     sync.RWMutex
	byHash map[keyHash]*Caller
	// generation rises with every revocation heard of. A key that was read from Postgres before then is not kept,
	// since it may be the revoked one.
	generation uint64
}

func (c *callerCache) get(hash keyHash) (*Caller, uint64) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.byHash[hash], c.generation
}

// add returns the caller to use, so that requests which raced to add a key share its rate limit.
func (c *callerCache) add(hash keyHash, generation uint64, caller *Caller) *Caller {
	c.mu.Lock()
	defer c.mu.Unlock()
	if first := c.byHash[hash]; first != nil {
		return first
	}
	if generation != c.generation {
		return caller
	}
	if len(c.byHash) >= maxCallers {
		for other := range c.byHash {
			delete(c.byHash, other)
			break
		}
	}
	c.byHash[hash] = caller
	return caller
}

// hashes begins a check for revoked keys.
func (c *callerCache) hashes() [][]byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.generation++
	hashes := make([][]byte, 0, len(c.byHash))
	for hash := range c.byHash {
		hashes = append(hashes, hash[:])
	}
	return hashes
}

func (c *callerCache) remove(hashes ...[]byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.generation++
	for _, hash := range hashes {
		if caller := c.byHash[keyHash(hash)]; caller != nil {
			caller.revoked.Store(true)
		}
		delete(c.byHash, keyHash(hash))
	}
}
