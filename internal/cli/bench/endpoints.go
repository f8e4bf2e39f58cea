package bench

import (
	"context"
	"fmt"
	"net/http"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// register creates the audience's endpoints through the API.
func (r *rig) register(ctx context.Context, a *audience) error {
	r.say("creating %d %s endpoints", len(a.endpoints), a.name)
	if a.profile != "" {
		if err := r.api.Call(ctx, http.MethodPut, "/profiles/"+a.name, a.profile, nil); err != nil {
			return err
		}
		for i := range a.tenants {
			if err := r.api.Call(ctx, http.MethodPut, "/tenants/"+a.tenant(i), map[string]string{"profile": a.name}, nil); err != nil {
				return err
			}
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for i := range a.endpoints {
		group.Go(func() (err error) {
			a.endpoints[i], err = r.api.For(a.tenant(i/a.fanOut)).CreateEndpoint(ctx, apiclient.NewEndpoint{URL: a.url(i), Batch: []byte(a.batch)})
			return err
		})
	}
	return group.Wait()
}

// addIdleEndpoints copies them into Postgres, ten to a tenant: through the API, 100,000 would take minutes.
func (r *rig) addIdleEndpoints(ctx context.Context) error {
	count := r.Workload.IdleEndpoints
	if count == 0 {
		return nil
	}
	r.say("adding %d idle endpoints", count)
	settings, err := daemon.Parse[postgres.KeySettings](r.variables)
	if err != nil {
		return err
	}
	keys, err := r.store.Keyring(ctx, settings)
	if err != nil {
		return err
	}
	return pgx.BeginFunc(ctx, r.store.Pool(), func(tx pgx.Tx) error {
		var version int64
		err := tx.QueryRow(ctx, `
			WITH tenants AS (INSERT INTO tenants (tenant) SELECT 'idle-' || n FROM generate_series(0, $1::int / 10) n)
			UPDATE installation SET config_version = config_version + 1 RETURNING config_version`, count).Scan(&version)
		if err != nil {
			return err
		}
		start := endpoint.Start{Topics: []endpoint.TopicEnd{{Topic: "idle", ID: uuid.New(), Offsets: make([]int64, 12)}}}
		columns := []string{"id", "tenant", "url", "description", "events", "profile", "credentials", "filter", "rate_limit",
			"max_concurrency", "ordered", "is_active", "start", "version"}
		_, err = tx.CopyFrom(ctx, pgx.Identifier{"endpoints"}, columns, pgx.CopyFromSlice(count, func(i int) ([]any, error) {
			e := endpoint.Endpoint{ID: uuid.New()}
			err := e.Seal(keys, endpoint.Credentials{Secrets: profile.Secrets{Current: keyring.Generate()}})
			return []any{e.ID, fmt.Sprint("idle-", i/10), r.healthy.url(0), "", []string{"*"}, "default", e.Sealed, "", 0, 0, false, true, start, version}, err
		}))
		return err
	})
}

// backlog counts the audience's deliveries that wait in Postgres.
func (r *rig) backlog(ctx context.Context, a *audience) (waiting int64, err error) {
	ids := make([]uuid.UUID, len(a.endpoints))
	for i, e := range a.endpoints {
		if ids[i], err = uuid.Parse(e.ID); err != nil {
			return 0, err
		}
	}
	states, err := r.store.EndpointsByID(ctx, ids)
	for _, state := range states {
		waiting += state.Backlog
	}
	return waiting, err
}
