// Package postgrestest gives a test a migrated database of its own.
package postgrestest

import (
	"testing"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Migrated opens a new database with the current schema.
func Migrated(t testing.TB) *postgres.Store {
	t.Helper()
	store, err := postgres.Open(postgres.Settings{PostgresURL: testenv.Postgres(t)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(store.Close)
	if err := store.Migrate(t.Context()); err != nil {
		t.Fatal(err)
	}
	return store
}
