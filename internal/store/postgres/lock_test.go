package postgres_test

import (
	"errors"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/postgres/postgrestest"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestAnEndpointsLockHasOneHolder(t *testing.T) {
	store, id := postgrestest.Migrated(t), uuid.New()
	lock := func(id uuid.UUID, life time.Duration) (release func()) {
		t.Helper()
		release, err := store.LockEndpoint(t.Context(), id, time.Minute, life)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(release)
		return release
	}

	release := lock(id, time.Hour)
	if _, err := store.LockEndpoint(t.Context(), id, time.Millisecond, time.Hour); !errors.Is(err, postgres.ErrLocked) {
		t.Errorf("a second taker got %v, want ErrLocked", err)
	}
	lock(uuid.New(), time.Hour)

	release()
	lock(id, 100*time.Millisecond)
	lock(id, time.Hour) // the holder before it has outlived its life
}
