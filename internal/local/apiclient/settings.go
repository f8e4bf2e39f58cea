package apiclient

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

// AdminSettings are the flags of a command that calls the API as the operator.
type AdminSettings struct {
	URL      string `help:"Address of the API." default:"http://127.0.0.1:8080"`
	AdminKey string `help:"The admin key."`
}

// Client checks the settings.
func (s AdminSettings) Client() (Client, error) {
	base, err := BaseURL(s.URL)
	if err != nil {
		return Client{}, err
	}
	key := strings.TrimSpace(s.AdminKey)
	if key == "" {
		return Client{}, errors.New("no key: set --admin-key (HOOKFLUME_ADMIN_KEY)")
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.MaxIdleConnsPerHost = transport.MaxIdleConns
	return Client{URL: base.String(), Key: key, Patience: time.Minute, HTTP: &http.Client{
		Transport: transport, Timeout: time.Minute,
		// Following a 301 or 302 would turn any request into a GET.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
}

// TenantSettings are the flags of a command that acts for a tenant, with its key or the admin key.
type TenantSettings struct {
	URL      string `help:"Address of the API." default:"http://127.0.0.1:8080"`
	APIKey   string `name:"api-key" help:"A tenant's key, with the scope webhooks:read or webhooks:manage."`
	AdminKey string `help:"Admin key, used when there is no --api-key."`
	Tenant   string `help:"The tenant that the admin key acts for."`
}

// Everyone reports whether the admin key is used with no tenant named.
func (s TenantSettings) Everyone() bool { return s.APIKey == "" && s.Tenant == "" }

// Client checks the settings, which must come to one tenant.
func (s TenantSettings) Client() (Client, error) {
	client, err := s.AnyTenant()
	if err == nil && s.Everyone() {
		err = errors.New("set --tenant (HOOKFLUME_TENANT) to say whom the admin key acts for")
	}
	return client, err
}

// AnyTenant is Client for a command that can act for everyone.
func (s TenantSettings) AnyTenant() (Client, error) {
	if s.Tenant != "" && s.APIKey != "" {
		// The API would ignore the name, and act for the key's tenant.
		return Client{}, errors.New("--api-key (HOOKFLUME_API_KEY) acts only for its own tenant, so unset either it or --tenant (HOOKFLUME_TENANT)")
	}
	return s.Publisher()
}

// Publisher is the client for publishing, where any key may name a tenant because the API checks it.
func (s TenantSettings) Publisher() (Client, error) {
	key := cmp.Or(s.APIKey, s.AdminKey)
	if strings.TrimSpace(key) == "" {
		return Client{}, errors.New("no key: set --api-key (HOOKFLUME_API_KEY) or --admin-key (HOOKFLUME_ADMIN_KEY)")
	}
	if s.Tenant != "" {
		if err := event.ValidateTenant(s.Tenant); err != nil {
			return Client{}, fmt.Errorf("--tenant: %w", err)
		}
	}
	client, err := AdminSettings{s.URL, key}.Client()
	return client.For(s.Tenant), err
}

// BaseURL takes the value of --url, with or without /api/v1, and returns it without.
func BaseURL(text string) (*url.URL, error) {
	base, err := url.Parse(text)
	if err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" {
		return nil, errors.New("--url (HOOKFLUME_URL) must be the API's address, such as http://127.0.0.1:8080")
	}
	base.Path = strings.TrimSuffix(strings.TrimRight(base.Path, "/"), "/api/v1")
	return base, nil
}
