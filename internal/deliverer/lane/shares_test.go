package lane

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

func (w *world) sentTo(tenant string) (count int) {
	for _, e := range w.endpoints {
		if e.Tenant == tenant {
			count += len(w.arrivals[e.ID])
		}
	}
	return count
}

func TestSlotsGoByWeightAndNotByEndpoints(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all := endpoints(43)
		for i, e := range all {
			e.Tenant = "many"
			if i < 2 {
				e.Tenant = "heavy"
			}
		}
		quiet := all[42]
		quiet.Tenant = "quiet"
		w := newWorld(t, 32, all...)
		defer w.stop()
		w.s.ConfigureTenants(map[string]share.Limits{"heavy": {Weight: 3}})
		for range 10 {
			for _, e := range all[:42] {
				w.publish(e, map[string]int{"heavy": 150, "many": 3}[e.Tenant])
			}
		}
		for range 10 {
			w.tick(5*time.Millisecond, answersAfter(0))
		}
		many, heavy := w.sentTo("many"), w.sentTo("heavy")
		w.publish(quiet, 1)
		if w.tick(5*time.Millisecond, answersAfter(0)); w.sentTo("quiet") != 1 {
			t.Error("the quiet tenant had to wait")
		}
		for range 60 {
			w.tick(5*time.Millisecond, answersAfter(0))
		}
		many, heavy = w.sentTo("many")-many, w.sentTo("heavy")-heavy
		if many < 100 || heavy < many*27/10 || heavy > many*33/10 {
			t.Errorf("40 endpoints of weight 1 had %d requests, and 2 of weight 3 had %d", many, heavy)
		}
	})
}

func TestATenantsRateLimitIsSharedByItsEndpoints(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 4096, &endpoint.Endpoint{Tenant: "acme"}, &endpoint.Endpoint{Tenant: "acme"})
		defer w.stop()
		w.s.ConfigureTenants(map[string]share.Limits{"acme": {RateLimit: 50}})
		w.publish(w.endpoints[0], 600)
		w.publish(w.endpoints[1], 600)
		for range 1000 {
			w.s.Granted(w.s.AskTurns())
			w.tick(10*time.Millisecond, answersAfter(0))
		}
		if sent, second := w.sentTo("acme"), len(w.arrivals[w.endpoints[1].ID]); sent < 480 || sent > 505 || second < 200 {
			t.Errorf("%d were sent in 10 s, %d of them to the second endpoint", sent, second)
		}
	})
}

func TestTheCPULimitFollowsTheCPUAndNotSlowReceivers(t *testing.T) {
	// Each settles for two seconds of sweeps, with always more to send.
	settle := func(runnable func(open int) int) int {
		c := newCPULimit(2)
		for range 40 {
			open := min(c.limit, 4096)
			c.reached = true
			c.adjust(runnable(open), open)
		}
		return c.limit
	}
	if limit := settle(func(open int) int { return open / 2 }); limit > 64 {
		t.Errorf("with half of the requests waiting for the CPU, %d may be open", limit)
	}
	if limit := settle(func(int) int { return 0 }); limit < 4096 {
		t.Errorf("with all waiting for their receivers, only %d may be open", limit)
	}
}
