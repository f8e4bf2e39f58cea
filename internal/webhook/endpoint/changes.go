package endpoint

import (
	"maps"
	"slices"
)

// Settings is all of an endpoint that its owner chooses.
type Settings struct {
	Endpoint
	Credentials Credentials
}

// ChangedFrom names the settings that differ, as the API names them.
func (s *Settings) ChangedFrom(old *Settings) (fields []string) {
	c, was := &s.Credentials, &old.Credentials
	for name, same := range map[string]bool{
		"url":             c.URL == was.URL,
		"secret":          c.Secrets.Current == was.Secrets.Current && c.Secrets.Previous == was.Secrets.Previous,
		"headers":         maps.Equal(c.Headers, was.Headers),
		"auth":            c.Auth == was.Auth,
		"tls":             c.TLS == was.TLS,
		"description":     s.Description == old.Description,
		"events":          slices.Equal(s.Events, old.Events),
		"filter":          s.Filter == old.Filter,
		"rate_limit":      s.RateLimit == old.RateLimit,
		"max_concurrency": s.MaxConcurrency == old.MaxConcurrency,
		"ordered":         s.Ordered == old.Ordered,
		"transform":       s.Transform == old.Transform,
		"batch":           s.Batch == old.Batch,
		"is_active":       s.Active == old.Active,
	} {
		if !same {
			fields = append(fields, name)
		}
	}
	slices.Sort(fields)
	return fields
}
