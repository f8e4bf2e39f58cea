package api

import (
	"slices"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// Auth is an endpoint's login without its secret. It is exported to be embedded: see ByID.
type Auth struct {
	Type     string   `json:"type" enum:"bearer,basic,header,oauth2"`
	User     string   `json:"user,omitempty" doc:"For basic."`
	Name     string   `json:"name,omitempty" doc:"For header: the header's name."`
	TokenURL string   `json:"token_url,omitempty" doc:"For oauth2. It must be as safe as an endpoint's URL."`
	ClientID string   `json:"client_id,omitempty" doc:"For oauth2."`
	Scopes   []string `json:"scopes,omitempty" doc:"For oauth2, optional."`
	Audience string   `json:"audience,omitempty" doc:"For oauth2, optional."`
}

type authSettings struct {
	Auth
	Token        string `json:"token,omitempty" doc:"For bearer. Never shown again."`
	Password     string `json:"password,omitempty" doc:"For basic. Never shown again."`
	Value        string `json:"value,omitempty" doc:"For header. Never shown again."`
	ClientSecret string `json:"client_secret,omitempty" doc:"For oauth2. Never shown again."`
}

// parse refuses a field of another type, which would otherwise be dropped in silence.
func (s *authSettings) parse() (endpoint.Auth, error) {
	a := endpoint.Auth{Type: s.Type, TokenURL: s.TokenURL, Scopes: strings.Join(s.Scopes, " "), Audience: s.Audience}
	name, secret := a.Fields()
	for _, field := range [][2]string{
		{"user", s.User}, {"name", s.Name}, {"client_id", s.ClientID}, {"token", s.Token}, {"password", s.Password}, {"value", s.Value},
		{"client_secret", s.ClientSecret}, {"token_url", a.TokenURL}, {"scopes", a.Scopes}, {"audience", a.Audience},
	} {
		switch key, value := field[0], field[1]; {
		case key == name:
			a.Name = value
		case key == secret:
			a.Secret = value
		case value != "" && (a.Type != endpoint.OAuth2Auth || !slices.Contains([]string{"token_url", "scopes", "audience"}, key)):
			return a, manage.Invalid("auth", "%s does not belong to the type %s", key, a.Type)
		}
	}
	return a, nil
}

func showAuth(a endpoint.Auth) *Auth {
	shown := &Auth{Type: a.Type, TokenURL: a.TokenURL, Scopes: strings.Fields(a.Scopes), Audience: a.Audience}
	switch a.Type {
	case "":
		return nil
	case endpoint.BasicAuth:
		shown.User = a.Name
	case endpoint.HeaderAuth:
		shown.Name = a.Name
	case endpoint.OAuth2Auth:
		shown.ClientID = a.Name
	}
	return shown
}

type tlsSettings struct {
	CA         string `json:"ca,omitempty" doc:"PEM certificates of authorities to trust for this endpoint, besides the public ones."`
	ClientCert string `json:"client_cert,omitempty" doc:"The PEM certificate to present, followed by any intermediate ones."`
	ClientKey  string `json:"client_key,omitempty" doc:"Its PEM key, without a passphrase. Never shown again."`
}

type shownTLS struct {
	CA                  *string    `json:"ca"`
	CAExpiresAt         *time.Time `json:"ca_expires_at" doc:"When the first of the authorities expires."`
	ClientCert          *string    `json:"client_cert"`
	ClientCertExpiresAt *time.Time `json:"client_cert_expires_at"`
}

func showTLS(t *manage.ShownTLS) *shownTLS {
	if t == nil {
		return nil
	}
	return &shownTLS{orNull(t.CA), timeOrNull(t.CAExpiresAt), orNull(t.ClientCert), timeOrNull(t.ClientCertExpiresAt)}
}

type batch struct {
	MaxEvents *int    `json:"max_events,omitempty" doc:"From 1 to 1000; 100 if absent."`
	MaxWait   *string `json:"max_wait,omitempty" doc:"How long a delivery may wait for others, from 0s to 1m; 1s if absent."`
}

func (b *batch) parse() (parsed endpoint.Batch, err error) {
	parsed = manage.DefaultBatch
	if b.MaxEvents != nil {
		if parsed.MaxEvents = *b.MaxEvents; parsed.MaxEvents == 0 {
			return parsed, manage.Invalid("batch", "max_events must be at least 1; set batch to null to turn it off")
		}
	}
	if b.MaxWait != nil {
		if parsed.MaxWait, err = time.ParseDuration(*b.MaxWait); err != nil {
			return parsed, manage.Invalid("batch", `max_wait must be a duration such as "1s" or "250ms"`)
		}
	}
	return parsed, nil
}

func showBatch(b endpoint.Batch) *batch {
	if b.MaxEvents == 0 {
		return nil
	}
	return &batch{&b.MaxEvents, new(b.MaxWait.String())}
}

// parseObject returns nil for an object that was left out, and a zero value for null.
func parseObject[In, Out any](given clearable[*In], parse func(*In) (Out, error)) (*Out, error) {
	switch {
	case given.value == nil:
		return nil, nil
	case *given.value == nil:
		return new(Out), nil
	}
	parsed, err := parse(*given.value)
	return &parsed, err
}

func (t *tlsSettings) parse() (endpoint.TLS, error) { return endpoint.TLS(*t), nil }
