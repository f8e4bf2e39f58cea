package manage

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// applyAccess sets the URL, auth and tls. A secret part that is left out keeps its value, but only while everything that
// it is sent to stays on its host. Otherwise whoever may edit an endpoint could have its secrets sent to them.
func (f *EndpointFields) applyAccess(c *endpoint.Credentials) error {
	was := *c
	c.URL, c.Auth, c.TLS = valueOr(f.URL, c.URL), valueOr(f.Auth, c.Auth), valueOr(f.TLS, c.TLS)
	moved := !endpoint.SameHost(was.URL, c.URL) || c.Auth.TokenURL != "" && !endpoint.SameHost(was.Auth.TokenURL, c.Auth.TokenURL)

	if was.Auth.Secret != "" && c.Auth.Type == was.Auth.Type && (f.Auth == nil || f.Auth.Secret == "") {
		if _, secret := was.Auth.Fields(); moved {
			return Invalid("auth", "auth must be given again, with its %s, or set to null, when url or token_url moves to another host", secret)
		}
		c.Auth.Secret = was.Auth.Secret
	}
	if was.TLS.ClientKey != "" && c.TLS.ClientCert != "" && (f.TLS == nil || f.TLS.ClientKey == "") {
		if moved {
			return Invalid("tls", "tls must be given again, with its client_key, or set to null, when url or token_url moves to another host")
		}
		c.TLS.ClientKey = was.TLS.ClientKey
	}
	if err := c.Auth.Check(); err != nil {
		return Invalid("auth", "%v", err)
	}
	if _, err := c.TLS.Parse(); err != nil {
		return Invalid("tls", "%v", err)
	}
	return nil
}

// trimAccess leaves a password as it is, since that may end in a space.
func (f *EndpointFields) trimAccess() {
	if f.Auth != nil {
		a := *f.Auth
		a.Name, a.TokenURL, a.Audience = endpoint.Trim(a.Name), endpoint.Trim(a.TokenURL), endpoint.Trim(a.Audience)
		if a.Scopes = strings.Join(strings.Fields(a.Scopes), " "); a.Type != endpoint.BasicAuth {
			a.Secret = endpoint.Trim(a.Secret)
		}
		f.Auth = &a
	}
	if t := f.TLS; t != nil {
		f.TLS = &endpoint.TLS{CA: endpoint.Trim(t.CA), ClientCert: endpoint.Trim(t.ClientCert), ClientKey: endpoint.Trim(t.ClientKey)}
	}
}

func (s *Service) checkTokenURL(ctx context.Context, auth *endpoint.Auth) error {
	if auth == nil || auth.TokenURL == "" {
		return nil
	}
	if u, err := url.Parse(auth.TokenURL); err == nil && u.User != nil {
		return Invalid("auth", "token_url cannot hold a user or password; give client_id and client_secret")
	}
	err := s.checkURL(ctx, auth.TokenURL)
	if refusal, ok := errors.AsType[*Error](err); ok {
		refusal.Field, refusal.Message = "auth", "auth: token_"+refusal.Message
	}
	return err
}

// ShownTLS is an endpoint's tls without its key.
type ShownTLS struct {
	CA, ClientCert                   string
	CAExpiresAt, ClientCertExpiresAt time.Time
}

func showTLS(own endpoint.TLS) (*ShownTLS, error) {
	if own == (endpoint.TLS{}) {
		return nil, nil
	}
	certificates, err := own.Parse()
	shown := &ShownTLS{CA: own.CA, ClientCert: own.ClientCert}
	shown.CAExpiresAt, shown.ClientCertExpiresAt = certificates.Expiries()
	return shown, err
}
