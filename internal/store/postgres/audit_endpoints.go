package postgres

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// noteEndpoint logs the difference between two states of an endpoint. Before is nil for a new one.
func (s *Store) noteEndpoint(ctx context.Context, tx pgx.Tx, before, after *EndpointState) error {
	c := Change{Tenant: after.Tenant, Target: after.ID.String(), Action: "endpoint.created"}
	if before == nil {
		c.Fields = s.settingsOf(after).ChangedFrom(&endpoint.Settings{Endpoint: endpoint.Endpoint{Active: true}})
		return note(ctx, tx, c)
	}
	c.Fields = s.settingsOf(after).ChangedFrom(s.settingsOf(before))
	if before.Active && after.HealthResets > before.HealthResets {
		if before.ConsecutiveFailures > 0 {
			c.Fields = append(c.Fields, "consecutive_failures")
		}
		if before.Learned.Rate > 0 {
			c.Fields = append(c.Fields, "learned_rate_limit")
		}
		if before.Learned.Concurrency > 0 {
			c.Fields = append(c.Fields, "learned_concurrency")
		}
	}
	switch {
	case len(c.Fields) == 0:
		return nil
	case slices.Equal(c.Fields, []string{"secret"}):
		c.Action = "secret.rotated"
	default:
		c.Action = "endpoint.updated"
	}
	return note(ctx, tx, c)
}

// settingsOf leaves the credentials empty if they cannot be opened, since then nobody can have changed them.
func (s *Store) settingsOf(e *EndpointState) *endpoint.Settings {
	settings := &endpoint.Settings{Endpoint: e.Endpoint}
	if keys := s.keys.Load(); keys != nil {
		settings.Credentials, _ = e.Open(keys)
	}
	return settings
}
