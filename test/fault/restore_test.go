package fault_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// TestRestore takes Postgres back past changes of every kind, under stages that keep running.
func TestRestore(t *testing.T) {
	in := install(t, 2)
	in.roundSize = 10
	ctx, api := t.Context(), in.api(in.Instances("ingest")[0])
	patch := func(e *endpoint, body string) {
		must(t, api.For(e.tenant.name).Call(ctx, http.MethodPatch, "/webhooks/"+e.id.String(), body, nil))
	}
	trickle := kind{name: "trickle", settings: apiclient.NewEndpoint{RateLimit: 0.001}}
	stored, backlogged, limited, toggled := in.addTenant(t, trickle), in.addTenant(t, trickle), in.addTenant(t, healthy), in.addTenant(t, healthy)
	fill := func(owner *tenant) {
		must(t, in.publish(ctx, owner, 21))
		testenv.Eventually(t, "a backlog", func() bool {
			return in.show(t, owner.endpoints[0]).Backlog == 20 && owner.endpoints[0].tally().missing == 20
		})
	}
	fill(stored)
	must(t, in.Postgres.BackUp(ctx))

	// What the backup has in a backlog is delivered, and what it lacks is stored.
	patch(stored.endpoints[0], `{"rate_limit": 1000}`)
	in.checkReceivers(t)
	fill(backlogged)
	in.putTenant(t, limited, `{"rate_limit": 0.001}`)
	must(t, in.publish(ctx, limited, 50))
	patch(toggled.endpoints[0], `{"is_active": false}`)
	patch(toggled.endpoints[0], `{"is_active": true}`)
	var ghost apiclient.Endpoint
	must(t, api.For(toggled.name).Call(ctx, http.MethodPost, "/webhooks", fmt.Sprintf(`{"url": "%s/token", "rate_limit": 0.001}`, in.receiverURL), &ghost))
	must(t, in.publish(ctx, toggled, 5))
	must(t, api.Call(ctx, http.MethodPost, "/events", `{"tenant": "erased", "type": "t", "data": 1}`, nil))
	must(t, api.Call(ctx, http.MethodDelete, "/tenants/erased", nil, nil))
	testenv.Eventually(t, "the erasure to finish", func() bool {
		var erasure struct{ Status string }
		must(t, api.Call(ctx, http.MethodGet, "/erasures/erased", nil, &erasure))
		return erasure.Status == "erased"
	})
	drains(func() int { return in.uncommitted(t) + toggled.endpoints[0].tally().missing })
	testenv.Eventually(t, "history to hear of the ended epoch", func() bool { return in.count(t, `SELECT count() FROM epoch_ends`) == 1 })
	if found, err := in.repair(ctx, true); err != nil || found.Unfinished < 24 || found.Queued+found.Exhausted+found.Events+len(found.Revived)+len(found.EraseAgain) > 0 {
		t.Fatalf("with nothing lost, a dry run gives (%v):\n%s", err, found)
	}

	// Fanout would still have the deferred events in memory.
	must(t, in.Instances("fanout")[0].Stop())
	must(t, in.Postgres.Restore(ctx))
	_, err := in.Start(ctx, "fanout")
	must(t, err)
	testenv.Eventually(t, "the API to reach the restored server", func() bool {
		return api.For(toggled.name).Call(ctx, http.MethodGet, "/webhooks/"+toggled.endpoints[0].id.String(), nil, nil) == nil
	})
	// The deliverer has finished with this backlog, and must notice that it is back.
	patch(stored.endpoints[0], `{"rate_limit": 1000}`)
	testenv.Eventually(t, "the restored backlog to be sent", func() bool { return in.show(t, stored.endpoints[0]).Backlog == 0 })

	// These wait in an epoch that history takes for ended.
	patch(toggled.endpoints[0], `{"rate_limit": 0.001}`)
	must(t, in.publish(ctx, toggled, 10))
	testenv.Eventually(t, "a backlog", func() bool {
		return in.show(t, toggled.endpoints[0]).Backlog == 9 && toggled.endpoints[0].tally().missing == 9
	})

	wantQueued, wantEvents := backlogged.endpoints[0].tally().missing+toggled.endpoints[0].tally().missing, limited.endpoints[0].tally().missing-1
	for _, dryRun := range []bool{true, false} {
		// The first deferred event has been expanded, so it is found as a delivery.
		found, err := in.repair(ctx, dryRun)
		if err != nil || found.Queued != wantQueued+1 || found.Events != wantEvents || found.Exhausted != 4 || !slices.Equal(found.EraseAgain, []string{"erased"}) ||
			len(found.Revived) != 1 || found.Revived[0].EndpointID != toggled.endpoints[0].id {
			t.Fatalf("want %d deliveries and %d events queued, 4 exhausted, one endpoint and one erased tenant; got (%v):\n%s", wantQueued+1, wantEvents, err, found)
		}
	}
	if found, err := in.repair(ctx, false); err != nil || found.Queued+found.Exhausted+found.Events+len(found.Revived) > 0 {
		t.Fatalf("a second repair gives (%v):\n%s", err, found)
	}
	patch(backlogged.endpoints[0], `{"rate_limit": 1000}`)
	patch(toggled.endpoints[0], `{"rate_limit": 1000}`)
	in.settle(t)
	in.checkInstances(t)
	if made := in.count(t, `SELECT count() FROM deliveries WHERE endpoint_id = '`+ghost.ID+`'`); made != 5 {
		t.Errorf("the endpoint that the restore removed has %d deliveries, want the 5 from before", made)
	}
}
