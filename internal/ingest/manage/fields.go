package manage

import (
	"cmp"
	"slices"
	"strings"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/filter"
)

const (
	maxDescription = 500
	maxConcurrency = 1000
	// The bounds of a rate limit keep the time between two requests within what a timer can hold.
	minRateLimit = 0.0001
	maxRateLimit = 1e6
	// maxText is for texts whose own parser sets the real limit.
	maxText = 1 << 16
)

// EndpointFields are what an endpoint's owner sets. A nil field keeps its value, or on creation takes its default.
// A zero value turns a setting off.
type EndpointFields struct {
	URL         *string
	Description *string
	Events      []string
	Active      *bool
	// Headers replaces all the custom headers.
	Headers        *map[string]string
	Filter         *string
	RateLimit      *float64
	MaxConcurrency *int
	Ordered        *bool
	// Auth and TLS replace the whole setting, apart from a secret that is left out.
	Auth      *endpoint.Auth
	TLS       *endpoint.TLS
	Transform *string
	Batch     *endpoint.Batch
}

// trimmed is a pasted value without the space around it.
func trimmed(pasted *string) *string {
	if pasted == nil {
		return nil
	}
	return new(endpoint.Trim(*pasted))
}

// trim leaves the caller's own values as they are.
func (f *EndpointFields) trim() error {
	f.trimAccess()
	f.URL, f.Events = trimmed(f.URL), slices.Clone(f.Events)
	for i, entry := range f.Events {
		f.Events[i] = endpoint.Trim(entry)
	}
	if f.Headers == nil {
		return nil
	}
	headers := map[string]string{}
	for pasted, value := range *f.Headers {
		name := endpoint.Trim(pasted)
		if _, taken := headers[name]; taken {
			return Invalid("headers", "headers: %.40q is given twice; give it once", name)
		}
		headers[name] = endpoint.Trim(value)
	}
	f.Headers = &headers
	return nil
}

// check trims the fields, and covers those that depend on nothing else.
func (f *EndpointFields) check() error {
	if err := f.trim(); err != nil {
		return err
	}
	expression := valueOr(f.Filter, "")
	err := cmp.Or(
		checkText("url", valueOr(f.URL, ""), maxText),
		checkText("description", valueOr(f.Description, ""), maxDescription),
		checkText("filter", expression, maxText),
		f.checkBody(),
	)
	if err != nil {
		return err
	}
	if strings.TrimSpace(expression) != "" {
		if _, err := filter.Compile(expression); err != nil {
			return Invalid("filter", "%v", err)
		}
	}
	if err := checkRateLimit(f.RateLimit, "requests"); err != nil {
		return err
	}
	if most := valueOr(f.MaxConcurrency, 0); most < 0 || most > maxConcurrency {
		return Invalid("max_concurrency", "max_concurrency must be from 1 to %d, or 0 for the default", maxConcurrency)
	}
	for name, value := range valueOr(f.Headers, nil) {
		if checkText("headers", value, maxText) != nil {
			return Invalid("headers", "the value of %.40q must be UTF-8 text of at most 8 KiB, without control characters", name)
		}
	}
	return nil
}

// apply sets every field but Active, whose change is more than a value.
func (f *EndpointFields) apply(e *endpoint.Endpoint, c *endpoint.Credentials) error {
	e.Transform, e.Batch = strings.TrimSpace(valueOr(f.Transform, e.Transform)), valueOr(f.Batch, e.Batch)
	e.Description = valueOr(f.Description, e.Description)
	e.Filter = strings.TrimSpace(valueOr(f.Filter, e.Filter))
	e.RateLimit = valueOr(f.RateLimit, e.RateLimit)
	e.MaxConcurrency = valueOr(f.MaxConcurrency, e.MaxConcurrency)
	e.Ordered = valueOr(f.Ordered, e.Ordered)
	if f.Events != nil {
		e.Events = f.Events
	}
	c.Headers = valueOr(f.Headers, c.Headers)
	return f.applyAccess(c)
}

func valueOr[T any](given *T, otherwise T) T {
	if given == nil {
		return otherwise
	}
	return *given
}

func checkRateLimit(given *float64, unit string) error {
	if limit := valueOr(given, 0); limit != 0 && !(limit >= minRateLimit && limit <= maxRateLimit) {
		return Invalid("rate_limit", "rate_limit must be from %g to %.0f %s a second, or 0 for no limit", minRateLimit, maxRateLimit, unit)
	}
	return nil
}
