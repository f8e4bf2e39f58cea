package apiclient

import (
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"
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
	return Client{URL: base.String(), Key: key, HTTP: &http.Client{
		Timeout: time.Minute,
		// Following a 301 or 302 would turn any request into a GET.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}, nil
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
