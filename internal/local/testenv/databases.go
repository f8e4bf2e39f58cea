package testenv

import (
	"testing"

	"github.com/hookflume/hookflume/internal/local/scratch"
)

// Postgres returns the URL of a new, empty database that is dropped when the
// test ends.
func Postgres(t testing.TB) string {
	t.Helper()
	return newDatabase(t, running(t).postgres.get(t, postgresServer), scratch.Postgres)
}

// ClickHouse returns the native-protocol URL of a new, empty database that is
// dropped when the test ends.
func ClickHouse(t testing.TB) string {
	t.Helper()
	return newDatabase(t, running(t).clickHouse.get(t, clickHouseServer), scratch.ClickHouse)
}

func newDatabase(t testing.TB, server string, create func(server, name string) (scratch.Database, error)) string {
	t.Helper()
	database, err := create(server, scratch.Name("test"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := database.Drop(); err != nil {
			t.Error(err)
		}
	})
	return database.URL
}
