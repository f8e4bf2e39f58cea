package manage

import (
	"cmp"
	"context"
	"errors"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/profile"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

const (
	maxTenantName    = 200
	maxEndpointLimit = 1_000_000_000
)

// Tenant is a tenant that has been registered, or has had an endpoint or a key.
type Tenant = postgres.Tenant

// CheckTenant refuses a text that cannot be a tenant. A caller must pass a user's text through it before acting for
// that tenant.
func CheckTenant(field, tenant string) error {
	if err := event.ValidateTenant(tenant); err != nil {
		return Invalid(field, "%v", err)
	}
	return nil
}

// Tenant reads one tenant.
func (s *Service) Tenant(ctx context.Context, tenant string) (Tenant, error) {
	if err := CheckTenant("tenant", tenant); err != nil {
		return Tenant{}, err
	}
	t, err := s.parts.Store.Tenant(ctx, tenant)
	return t, s.failed(monitor.Postgres, "tenant", err)
}

// Tenants lists the tenants.
func (s *Service) Tenants(ctx context.Context, r PageRequest) (Page[Tenant], error) {
	page, err := s.parts.Store.Tenants(ctx, bounded(r))
	return page, s.failed(monitor.Postgres, "tenant", err)
}

// TenantFields are a change to a tenant.
type TenantFields = postgres.TenantFields

// MaxEndpoints is how many endpoints the tenant may have.
func (s *Service) MaxEndpoints(t Tenant) int { return valueOr(t.MaxEndpoints, s.settings.MaxEndpoints) }

func checkTenantFields(f TenantFields) error {
	if weight := valueOr(f.Weight, 1); weight < 1 || weight > share.MaxWeight {
		return Invalid("weight", "weight must be from 1 to %d", share.MaxWeight)
	}
	if most := valueOr(valueOr(f.MaxEndpoints, nil), 0); most < 0 || most > maxEndpointLimit {
		return Invalid("max_endpoints", "max_endpoints must be from 0 to %d, or null for the default", maxEndpointLimit)
	}
	if err := checkRateLimit(f.RateLimit, "deliveries"); err != nil {
		return err
	}
	return checkText("name", valueOr(f.Name, ""), maxTenantName)
}

// PutTenant creates or changes a tenant. Its endpoints keep the profile that they have, and stay if they are too many.
func (s *Service) PutTenant(ctx context.Context, tenant string, f TenantFields) (Tenant, error) {
	if err := cmp.Or(CheckTenant("tenant", tenant), checkTenantFields(f)); err != nil {
		return Tenant{}, err
	}
	if f.Profile != nil {
		if _, err := s.Profile(ctx, *f.Profile); err != nil {
			if AsError(err).Code != CodeUnavailable {
				err = Invalid("profile", "profile %.64q does not exist: name one of %v, or derive it first", *f.Profile, profile.BuiltinNames())
			}
			return Tenant{}, err
		}
	}
	t, err := s.parts.Store.PutTenant(ctx, tenant, f)
	return t, s.failed(monitor.Postgres, "tenant", err)
}

// TenantProfile returns the profile that the tenant's next endpoint will take.
func (s *Service) TenantProfile(ctx context.Context, tenant string) (*profile.Profile, error) {
	t, err := s.parts.Store.Tenant(ctx, tenant)
	if errors.Is(err, postgres.ErrNotFound) {
		return s.Profile(ctx, "default")
	}
	if err != nil {
		return nil, s.failed(monitor.Postgres, "tenant", err)
	}
	return s.Profile(ctx, t.Profile)
}
