package postgres_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/postgres/postgrestest"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

const wholeURL = "https://ann:hunter2@a.example/?token=hunter2"

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// storeInClear stores an endpoint and an ended epoch as the first release did.
func storeInClear(t *testing.T, store *postgres.Store, masterKey string) uuid.UUID {
	keys, err := keyring.New(masterKey, nil)
	succeed(t, err)
	e := endpoint.Endpoint{ID: uuid.New()}
	succeed(t, e.Seal(keys, endpoint.Credentials{}))
	_, err = store.Pool().Exec(t.Context(), `
		WITH outbox AS (INSERT INTO ended_epochs (endpoint_id, epoch, tenant, url, reason) VALUES ($1, 0, 'acme', $2, 'why'))
		INSERT INTO endpoints (id, tenant, url, events, profile, credentials, epoch, start, version)
		VALUES ($1, 'acme', $2, '{*}', 'default', $3, 1, '{}', 1)`, e.ID, wholeURL, e.Sealed)
	succeed(t, err)
	return e.ID
}

func TestStoredURLsAreSealedAndFollowTheMasterKey(t *testing.T) {
	store, oldKey, newKey := postgrestest.Migrated(t), keyring.Generate(), keyring.Generate()
	id := storeInClear(t, store, oldKey)
	open := func(key string, others ...string) *keyring.Keyring {
		keys, err := store.Keyring(t.Context(), postgres.KeySettings{MasterKey: key, OtherMasterKeys: others})
		succeed(t, err)
		return keys
	}
	open(oldKey)
	var inClear int
	succeed(t, store.Pool().QueryRow(t.Context(), `
		SELECT count(*) FROM (SELECT e::text FROM endpoints e UNION ALL SELECT o::text FROM ended_epochs o) AS stored (line)
		WHERE line ~ ('hunter2|' || encode('hunter2', 'hex'))`).Scan(&inClear))
	if inClear > 0 {
		t.Errorf("%d rows have the credentials in clear", inClear)
	}

	_, err := store.Reseal(t.Context(), open(newKey, oldKey))
	succeed(t, err)
	keys := open(newKey)
	e, err := store.Endpoint(t.Context(), "acme", id)
	succeed(t, err)
	credentials, err := e.Open(keys)
	succeed(t, err)
	var announced string
	succeed(t, store.DrainEndedEpochs(t.Context(), func(_ context.Context, page []endpoint.EndedEpoch) error {
		announced = page[0].URL
		return nil
	}))
	if credentials.URL != wholeURL || announced != wholeURL {
		t.Errorf("the endpoint has %q, and the outbox %q", credentials.URL, announced)
	}
}

func TestEachEpisodeIsAnnouncedOnce(t *testing.T) {
	store, key := postgrestest.Migrated(t), keyring.Generate()
	id := storeInClear(t, store, key)
	_, err := store.Keyring(t.Context(), postgres.KeySettings{MasterKey: key})
	succeed(t, err)
	at := func(second int64) time.Time {
		if second == 0 {
			return time.Time{}
		}
		return time.Unix(second, 0)
	}
	for _, step := range []struct {
		what                 string
		resets               uint32
		failures             int
		suspended, succeeded int64
		want                 []string
	}{
		{"failing", 0, 5, 0, 1, nil},
		{"suspended", 0, 20, 10, 1, []string{"10 began"}},
		{"the same report again", 0, 20, 10, 1, nil},
		{"a new owner that has yet to read it", 0, 3, 0, 0, nil},
		{"that owner at its own threshold", 0, 20, 15, 0, nil},
		{"recovered", 0, 0, 0, 20, []string{"10 ended"}},
		{"a late report of the old owner", 0, 20, 10, 1, nil},
		{"still well", 0, 0, 0, 21, nil},
		{"suspended anew", 0, 20, 30, 21, []string{"30 began"}},
		{"recovered and suspended between two reports", 0, 20, 50, 40, []string{"30 ended", "50 began"}},
		{"cleared by request, and still failing", 1, 1, 0, 0, nil},
		{"recovered after that", 1, 0, 0, 60, []string{"50 ended"}},
	} {
		_, err := store.Pool().Exec(t.Context(), `UPDATE endpoints SET health_resets = $1`, step.resets)
		succeed(t, err)
		_, err = store.SaveHealth(t.Context(), []postgres.HealthReport{{EndpointID: id, Resets: step.resets, Health: endpoint.Health{
			ConsecutiveFailures: step.failures, SuspendedAt: at(step.suspended), LastSuccessAt: at(step.succeeded),
		}}})
		succeed(t, err)
		var got []string
		succeed(t, store.DrainEpisodes(t.Context(), func(_ context.Context, page []endpoint.Episode) error {
			for _, e := range page {
				word := "ended"
				if e.RecoveredAt.IsZero() && e.DisablesAt.Sub(e.SuspendedAt) == 24*time.Hour {
					word = "began"
				}
				got = append(got, fmt.Sprint(e.SuspendedAt.Unix(), " ", word))
			}
			return nil
		}))
		if !slices.Equal(got, step.want) {
			t.Errorf("%s: announced %q, want %q", step.what, got, step.want)
		}
	}
}
