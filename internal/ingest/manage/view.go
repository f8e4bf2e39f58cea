package manage

import (
	"context"
	"math"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// Endpoint is an endpoint as its owner may see it: settings, health and backlog, and no signing secret.
type Endpoint struct {
	postgres.EndpointState
	// WholeURL has the credentials that URL masks.
	WholeURL string
	Headers  map[string]string
	// Auth has no Secret. TLS is nil if it has no settings of its own.
	Auth endpoint.Auth
	TLS  *ShownTLS
	// DisablesAt is when its suspension runs out, if it has one.
	DisablesAt time.Time
	// PublicKey is set when the profile signs with Ed25519.
	PublicKey string
}

// State sums up an endpoint's health in a word.
type State string

// The states.
const (
	Healthy   State = "healthy"
	Failing   State = "failing"
	Suspended State = "suspended"
	Disabled  State = "disabled"
)

// State is Disabled for any inactive endpoint; DisabledReason is empty if that was done by hand.
func (e *Endpoint) State() State {
	switch {
	case !e.Active:
		return Disabled
	case !e.SuspendedAt.IsZero():
		return Suspended
	case e.ConsecutiveFailures > 0:
		return Failing
	default:
		return Healthy
	}
}

// Endpoint reads one of the tenant's endpoints.
func (s *Service) Endpoint(ctx context.Context, tenant string, id uuid.UUID) (*Endpoint, error) {
	state, err := s.parts.Store.Endpoint(ctx, tenant, id)
	if err != nil {
		return nil, s.failed(monitor.Postgres, "endpoint", err)
	}
	shown, err := s.showAll(ctx, state)
	if err != nil {
		return nil, err
	}
	return shown[0], nil
}

// Endpoints lists the tenant's endpoints.
func (s *Service) Endpoints(ctx context.Context, tenant string, r PageRequest) (Page[*Endpoint], error) {
	page, err := s.parts.Store.Endpoints(ctx, tenant, bounded(r))
	if err != nil {
		return Page[*Endpoint]{}, s.failed(monitor.Postgres, "endpoint", err)
	}
	shown, err := s.showAll(ctx, page.Items...)
	return Page[*Endpoint]{Items: shown, Next: page.Next}, err
}

// EndpointsByID reads endpoints of any tenant, for the operator. Deleted ones are left out.
func (s *Service) EndpointsByID(ctx context.Context, ids []uuid.UUID) (map[uuid.UUID]*Endpoint, error) {
	states, err := s.parts.Store.EndpointsByID(ctx, ids)
	if err != nil {
		return nil, s.failed(monitor.Postgres, "endpoint", err)
	}
	shown, err := s.showAll(ctx, states...)
	byID := make(map[uuid.UUID]*Endpoint, len(shown))
	for _, e := range shown {
		byID[e.ID] = e
	}
	return byID, err
}

func (s *Service) showAll(ctx context.Context, states ...*postgres.EndpointState) (shown []*Endpoint, err error) {
	shown = make([]*Endpoint, len(states))
	profiles := map[string]*profile.Profile{}
	for i, state := range states {
		if profiles[state.Profile] == nil {
			if profiles[state.Profile], err = s.Profile(ctx, state.Profile); err != nil {
				return nil, err
			}
		}
		if shown[i], err = s.show(state, profiles[state.Profile]); err != nil {
			return nil, err
		}
	}
	return shown, nil
}

func (s *Service) show(state *postgres.EndpointState, p *profile.Profile) (*Endpoint, error) {
	credentials, err := state.Open(s.parts.Keyring)
	if err != nil {
		return nil, s.internal(err)
	}
	e := &Endpoint{EndpointState: *state, WholeURL: credentials.URL, Headers: credentials.Headers, PublicKey: p.PublicKey(credentials.Secrets.Current)}
	e.Auth = credentials.Auth
	e.Auth.Secret = ""
	if e.TLS, err = showTLS(credentials.TLS); err != nil {
		return nil, s.internal(err)
	}
	if !e.SuspendedAt.IsZero() {
		e.DisablesAt = e.SuspendedAt.Add(p.DisableGrace)
	}
	e.Learned.Rate = math.Round(e.Learned.Rate*100) / 100
	return e, nil
}
