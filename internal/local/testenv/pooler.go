package testenv

import (
	"errors"
	"testing"

	"github.com/hookflume/hookflume/internal/local/servers"
)

// Pooled returns the plain URL of a database behind PgBouncer, in transaction mode with a pool of five, until the test
// ends. Outside CI, where PgBouncer is not installed, it returns the URL that it was given.
func Pooled(t testing.TB, databaseURL string) string {
	t.Helper()
	pooler, err := servers.StartPooler(t.Context(), t.TempDir(), databaseURL)
	if errors.Is(err, servers.ErrNoPooler) && !inCI() {
		return databaseURL
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = pooler.Close() }) // it cannot fail
	return pooler.URL
}
