package manage

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// CreateEndpoint pings the URL and then stores the endpoint. It returns the signing secret, which is made here if the
// caller's own is nil.
func (s *Service) CreateEndpoint(ctx context.Context, tenant string, f EndpointFields, ownSecret *string) (*Endpoint, string, error) {
	if err := f.check(); err != nil {
		return nil, "", err
	}
	p, err := s.TenantProfile(ctx, tenant)
	if err != nil {
		return nil, "", err
	}
	r, err := s.draftEndpoint(ctx, tenant, p, f, ownSecret)
	if err != nil {
		return nil, "", err
	}
	if r.VerifiedAt, err = s.ping(ctx, r); err != nil {
		return nil, "", err
	}
	shown, err := s.saveEndpoint(ctx, r, postgres.Origin{})
	return shown, r.credentials.Secrets.Current, s.failed(monitor.Postgres, "profile", err)
}

// draftEndpoint makes an endpoint of fields that have passed their own check, and sends and stores nothing.
func (s *Service) draftEndpoint(ctx context.Context, tenant string, p *profile.Profile, f EndpointFields, ownSecret *string) (r receiver, err error) {
	if err := s.checkURL(ctx, valueOr(f.URL, "")); err != nil {
		return r, err
	}
	if f.Events, err = s.subscribe(ctx, tenant, f.Events, nil); err != nil {
		return r, err
	}
	// Asking now as well spares the receiver a ping for an endpoint that cannot be saved.
	if err := s.parts.Store.CheckEndpointLimit(ctx, tenant, s.settings.MaxEndpoints); err != nil {
		return r, s.failed(monitor.Postgres, "tenant", err)
	}
	r = receiver{Endpoint: &endpoint.Endpoint{ID: uuid.New(), Tenant: tenant, Profile: p.Name, Active: valueOr(f.Active, true)}, profile: p}
	r.credentials.Secrets.Current = valueOr(trimmed(ownSecret), p.NewSecret())
	if err := cmp.Or(f.apply(r.Endpoint, &r.credentials), s.checkTokenURL(ctx, f.Auth)); err != nil {
		return r, err
	}
	return r, checkFit(p, r.Endpoint, r.credentials)
}

// saveEndpoint stores a draft. Its error has yet to pass through failed.
func (s *Service) saveEndpoint(ctx context.Context, r receiver, from postgres.Origin) (_ *Endpoint, err error) {
	if r.Start, err = s.startNow(ctx); err != nil {
		return nil, err
	}
	if err := r.Seal(s.parts.Keyring, r.credentials); err != nil {
		return nil, s.internal(err)
	}
	// The profile may have been changed during the ping.
	state, err := s.parts.Store.CreateEndpoint(ctx, r.Endpoint, from, s.settings.MaxEndpoints, func(current *profile.Profile) error {
		r.profile = current
		return checkFit(current, r.Endpoint, r.credentials)
	})
	if err != nil {
		return nil, err
	}
	return s.show(state, r.profile)
}

func (s *Service) subscribe(ctx context.Context, tenant string, asked []string, has endpoint.Subscriptions) (endpoint.Subscriptions, error) {
	catalogue, err := s.Subscribable(ctx, tenant)
	if err != nil {
		return nil, err
	}
	return subscriptions(asked, catalogue, has)
}

// UpdateEndpoint changes the fields that are given and no other. A new URL is pinged first. Setting Active clears the
// failure count and the reason for disabling, and clearing it ends every unfinished delivery.
func (s *Service) UpdateEndpoint(ctx context.Context, tenant string, id uuid.UUID, f EndpointFields) (*Endpoint, error) {
	before, err := s.receiver(ctx, tenant, id)
	if err != nil {
		return nil, err
	}
	if err := f.check(); err != nil {
		return nil, err
	}
	if f.Events != nil {
		if f.Events, err = s.subscribe(ctx, tenant, f.Events, before.Events); err != nil {
			return nil, err
		}
	}
	if err := s.checkTokenURL(ctx, f.Auth); err != nil {
		return nil, err
	}
	c := change{fields: f}
	if f.URL != nil && *f.URL != before.credentials.URL {
		if err := s.checkURL(ctx, *f.URL); err != nil {
			return nil, err
		}
		if err := f.apply(before.Endpoint, &before.credentials); err != nil {
			return nil, err
		}
		if c.verifiedAt, err = s.ping(ctx, before); err != nil {
			return nil, err
		}
	}

	updated, err := s.edit(ctx, tenant, id, c.apply)
	if errors.Is(err, errNeedsStart) {
		var start endpoint.Start
		if start, err = s.startNow(ctx); err != nil {
			return nil, err
		}
		c.start = &start
		updated, err = s.edit(ctx, tenant, id, c.apply)
	}
	if err != nil {
		return nil, s.failed(monitor.Postgres, "endpoint", err)
	}
	if !updated.Active {
		s.parts.Relay.Wake()
	}
	return updated, nil
}

// change is an update with all that other servers had to be asked for.
type change struct {
	fields     EndpointFields
	verifiedAt time.Time
	start      *endpoint.Start
}

// errNeedsStart leaves the transaction to ask Kafka. Only inside it is it certain that the endpoint is inactive.
var errNeedsStart = errors.New("enabling needs the ends of the source topics")

func (c *change) apply(e *endpoint.Endpoint, credentials *endpoint.Credentials, _ *profile.Profile) error {
	if err := c.fields.apply(e, credentials); err != nil {
		return err
	}
	if !c.verifiedAt.IsZero() {
		e.VerifiedAt = c.verifiedAt
	}
	if valueOr(c.fields.Active, false) {
		if !e.Active {
			if c.start == nil {
				return errNeedsStart
			}
			e.Start = *c.start
		}
		e.HealthResets++
		e.DisabledAt, e.DisabledReason = time.Time{}, ""
	}
	e.Active = valueOr(c.fields.Active, e.Active)
	return nil
}

// edit changes the endpoint as it stands inside one transaction, so that changes made at once all take effect. Its
// error has yet to pass through failed.
func (s *Service) edit(ctx context.Context, tenant string, id uuid.UUID, apply func(*endpoint.Endpoint, *endpoint.Credentials, *profile.Profile) error) (*Endpoint, error) {
	var used *profile.Profile
	state, err := s.parts.Store.UpdateEndpoint(ctx, tenant, id, func(e *endpoint.Endpoint, p *profile.Profile) error {
		used = p
		credentials, err := e.Open(s.parts.Keyring)
		if err != nil {
			return s.internal(err)
		}
		if err := apply(e, &credentials, p); err != nil {
			return err
		}
		if err := checkFit(p, e, credentials); err != nil {
			return err
		}
		if err := e.Seal(s.parts.Keyring, credentials); err != nil {
			return s.internal(err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return s.show(state, used)
}

// DeleteEndpoint deletes an endpoint and ends its unfinished deliveries. Its history stays.
func (s *Service) DeleteEndpoint(ctx context.Context, tenant string, id uuid.UUID) error {
	if err := s.parts.Store.DeleteEndpoint(ctx, tenant, id); err != nil {
		return s.failed(monitor.Postgres, "endpoint", err)
	}
	s.parts.Relay.Wake()
	return nil
}

// DefaultGrace is how long the old secret goes on signing after a rotation, unless the caller chooses.
const DefaultGrace = 24 * time.Hour

const maxGrace = 30 * 24 * time.Hour

// Rotation is the result of rotating a secret.
type Rotation struct {
	Endpoint *Endpoint
	Secret   string
	// GraceEndsAt is when the secret before it stops signing.
	GraceEndsAt time.Time
}

// RotateSecret gives the endpoint a new secret, made here if the caller's own is nil. Only two are kept, so it ends
// the grace of an earlier rotation.
func (s *Service) RotateSecret(ctx context.Context, tenant string, id uuid.UUID, grace time.Duration, ownSecret *string) (Rotation, error) {
	if grace < 0 || grace > maxGrace {
		return Rotation{}, Invalid("grace", "grace must be from 0s to 720h")
	}
	var r Rotation
	rotated, err := s.edit(ctx, tenant, id, func(_ *endpoint.Endpoint, c *endpoint.Credentials, p *profile.Profile) error {
		r.Secret, r.GraceEndsAt = valueOr(trimmed(ownSecret), p.NewSecret()), time.Now().Add(grace)
		switch {
		case grace == 0:
			c.Secrets = profile.Secrets{Current: r.Secret}
		case r.Secret == c.Secrets.Current:
			// A repeated request must not push out the secret that receivers still hold.
			r.GraceEndsAt = c.Secrets.PreviousUntil
		default:
			c.Secrets = profile.Secrets{Current: r.Secret, Previous: c.Secrets.Current, PreviousUntil: r.GraceEndsAt}
		}
		return nil
	})
	r.Endpoint = rotated
	return r, s.failed(monitor.Postgres, "endpoint", err)
}
