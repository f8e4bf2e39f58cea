package manage

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const maxProfileName = 64

// Profile returns a built-in or a derived profile.
func (s *Service) Profile(ctx context.Context, name string) (*profile.Profile, error) {
	if err := checkText("name", name, maxProfileName); err != nil {
		return nil, err
	}
	p, err := s.parts.Store.Profile(ctx, name)
	return p, s.failed(monitor.Postgres, "profile", err)
}

// PutProfile creates or replaces a derived profile. A change reaches the endpoints that have it, so one that any of
// them could not be signed under is refused.
func (s *Service) PutProfile(ctx context.Context, name string, spec profile.Spec) (*profile.Profile, error) {
	p, err := profile.Derive(name, spec)
	if err != nil {
		field, _, _ := strings.Cut(err.Error(), " ")
		return nil, Invalid(field, "%v", err)
	}
	err = s.parts.Store.PutProfile(ctx, name, spec, func(e *endpoint.Endpoint) error {
		credentials, err := e.Open(s.parts.Keyring)
		if err != nil {
			return s.internal(err)
		}
		if err := checkFit(p, e, credentials); err != nil {
			return &Error{Status: http.StatusConflict, Code: CodeProfileInUse, Message: fmt.Sprintf(
				"endpoint %s of tenant %s uses this profile and is incompatible with the change (%v); derive a profile under another name", e.ID, e.Tenant, err)}
		}
		return nil
	})
	return p, s.failed(monitor.Postgres, "profile", err)
}

// checkFit reports whether the profile can sign and send for the endpoint.
func checkFit(p *profile.Profile, e *endpoint.Endpoint, c endpoint.Credentials) error {
	err := p.CheckSecret(c.Secrets.Current)
	if err == nil && c.Secrets.Previous != "" && time.Now().Before(c.Secrets.PreviousUntil) {
		err = p.CheckSecret(c.Secrets.Previous)
	}
	if err != nil {
		return Invalid("secret", "%v", err)
	}
	if err := p.CheckHeaders(c.Headers); err != nil {
		return Invalid("headers", "%v", err)
	}
	if name := c.Auth.HeaderName(); c.Auth.Type != "" {
		if err := p.CheckHeaders(map[string]string{name: ""}); err != nil {
			return Invalid("auth", "%s", strings.TrimPrefix(err.Error(), "headers: "))
		}
		for custom := range c.Headers {
			if strings.EqualFold(custom, name) {
				return Invalid("auth", "auth sets the header %.40q, which headers has too; remove it there", custom)
			}
		}
	}
	return checkBodyFits(p, e)
}
