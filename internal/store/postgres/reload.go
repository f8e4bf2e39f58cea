package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/store/reload"
)

// freshLogin gives a new connection what the URL's file, and the certificate and password files that it names, hold now.
// If one of them is unusable, as it may be halfway through a rotation, the login from the start stands.
func (s Settings) freshLogin(_ context.Context, config *pgx.ConnConfig) error {
	if now, err := pgx.ParseConfig(reload.Current("HOOKFLUME_POSTGRES_URL", s.PostgresURL)); err == nil && now.Host == config.Host && now.Port == config.Port {
		config.User, config.Password, config.TLSConfig, config.Fallbacks = now.User, now.Password, now.TLSConfig, now.Fallbacks
	}
	return nil
}
