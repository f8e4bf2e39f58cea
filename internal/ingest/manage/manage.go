// Package manage holds the operations on endpoints, history, tenants, keys, event types and profiles. The HTTP API
// and the portal both go through it, so they check the same things and fail in the same words.
//
// Every operation returns nil or an *Error. Who may call which is for the caller to decide; an operation that takes
// a tenant never reaches another's data.
package manage

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/store/erasure"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/migrate"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/notice"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/registry"
)

// Settings say who may use the API, and how much.
type Settings struct {
	AdminKey         string  `required:"" help:"API key with full access. Generate one with: openssl rand -hex 32"`
	APIRateLimit     float64 `name:"api-rate-limit" default:"100" help:"Maximum requests a second, per tenant key and per instance of ingest, not counting publishing. 0 means no limit."`
	PublishRateLimit float64 `help:"Maximum publish requests a second, per key and per instance of ingest. The admin key is exempt. 0 means no limit."`
	MaxEndpoints     int     `default:"10000" help:"Maximum number of endpoints for a tenant that has no max_endpoints of its own."`

	AuditRetention migrate.Span `default:"365d" help:"How long the audit log keeps an entry."`
}

// Parts are what a Service works with. Their owner closes them.
type Parts struct {
	Runtime *daemon.Runtime
	Store   *postgres.Store
	Keyring *keyring.Keyring
	History *history.Store
	Egress  *egress.Client
	Kafka   *kgo.Client
	Topics  kafka.Topics
	// KafkaSettings are for reading a topic, which takes a client of its own.
	KafkaSettings kafka.Settings
	// Sources are the topics of events that fanout reads with or without a mapping.
	Sources []string
	// Registry is nil if none is configured.
	Registry *registry.Registry
	Relay    *notice.Relay
}

// Service is safe for concurrent use.
type Service struct {
	parts      Parts
	settings   Settings
	adminHash  keyHash
	callers    callerCache
	visitors   callerCache
	schemas    atomic.Pointer[schemaSet]
	recoveries *turns
	erasures   erasureWatch
	// outageLog drops most lines, since every request fails while a server is down.
	outageLog zerolog.Logger
}

// New reads the catalogue, waiting for Postgres if need be. Watch must run for as long as the Service is used.
func New(ctx context.Context, settings Settings, parts Parts) (*Service, error) {
	adminKey := strings.TrimSpace(settings.AdminKey)
	if adminKey == "" {
		return nil, errors.New("--admin-key is empty; make one with `openssl rand -hex 32`")
	}
	if !(settings.APIRateLimit >= 0 && settings.PublishRateLimit >= 0) {
		return nil, errors.New("--api-rate-limit and --publish-rate-limit must be positive, or 0 for no limit")
	}
	if settings.MaxEndpoints < 1 || settings.MaxEndpoints > maxEndpointLimit {
		return nil, fmt.Errorf("--max-endpoints must be from 1 to %d", maxEndpointLimit)
	}
	s := &Service{parts: parts, settings: settings, adminHash: sha256.Sum256([]byte(adminKey)), recoveries: newTurns(), erasures: newErasureWatch(parts)}
	s.outageLog = parts.Runtime.Log.Sample(&zerolog.BurstSampler{Burst: 3, Period: 10 * time.Second})
	s.callers.byHash, s.visitors.byHash = map[keyHash]*Caller{}, map[keyHash]*Caller{}
	s.schemas.Store(&schemaSet{})
	return s, parts.Runtime.Retry(ctx, monitor.Postgres, "read the catalogue", func(ctx context.Context) error {
		marks, err := parts.Store.Marks(ctx)
		if err != nil {
			return err
		}
		s.followErasures(marks)
		return s.loadSchemas(ctx)
	})
}

// watchInterval keeps the delay of a revocation or a new schema on other instances well under a second.
const watchInterval = 400 * time.Millisecond

// Watch follows the revocations and schemas of other instances until ctx ends. While Postgres is down, what is known
// stays in force. It also expires the audit log, and carries out erasures.
func (s *Service) Watch(ctx context.Context) {
	var chores sync.WaitGroup
	defer chores.Wait()
	chores.Go(func() { s.expireAuditLog(ctx) })
	chores.Go(func() {
		erasure.Eraser{Store: s.parts.Store, History: s.parts.History, Monitor: s.parts.Runtime.Monitor}.Run(ctx)
	})
	var revocations int64
	catchUp := func(ctx context.Context) error {
		marks, err := s.parts.Store.Marks(ctx)
		if err != nil {
			return err
		}
		s.followErasures(marks)
		if marks.Revocations != revocations {
			if err := s.forgetRevoked(ctx); err != nil {
				return fmt.Errorf("check for revoked keys: %w", err)
			}
			revocations = marks.Revocations
		}
		if marks.CatalogueVersion == s.schemas.Load().version {
			return nil
		}
		return s.loadSchemas(ctx)
	}
	for monitor.Sleep(ctx, watchInterval) {
		_ = s.parts.Runtime.Retry(ctx, monitor.Postgres, "follow keys and event types", catchUp) // fails only when ctx ends
	}
}
