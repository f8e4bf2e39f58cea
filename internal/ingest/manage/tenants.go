package manage

import (
	"context"
	"errors"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const maxTenantName = 200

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

// PutTenant creates or changes a tenant. What is nil stays as it is. Its endpoints keep the profile that they have.
func (s *Service) PutTenant(ctx context.Context, tenant string, name, profileName *string) (Tenant, error) {
	if err := CheckTenant("tenant", tenant); err != nil {
		return Tenant{}, err
	}
	if name != nil {
		if err := checkText("name", *name, maxTenantName); err != nil {
			return Tenant{}, err
		}
	}
	if profileName != nil {
		if _, err := s.Profile(ctx, *profileName); err != nil {
			if AsError(err).Code != CodeUnavailable {
				err = Invalid("profile", "profile %.64q does not exist: name one of %v, or derive it first", *profileName, profile.BuiltinNames())
			}
			return Tenant{}, err
		}
	}
	t, err := s.parts.Store.PutTenant(ctx, tenant, name, profileName)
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
