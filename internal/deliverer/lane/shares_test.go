package lane

import (
	"fmt"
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
	for _, tc := range []struct {
		name string
		// One in so many of the open requests waits for the CPU.
		runnableOneIn int
		takes         func(open int) time.Duration
		least, most   int
	}{
		{"half wait for the CPU", 2, func(int) time.Duration { return time.Millisecond }, 1, 64},
		{"all wait for slow receivers", 1 << 20, func(int) time.Duration { return 200 * time.Millisecond }, 4096, 1 << 20},
		{"most wait for slow receivers", 10, func(int) time.Duration { return 200 * time.Millisecond }, 4096, 1 << 20},
		{"most queue at a fast receiver", 10, func(open int) time.Duration { return time.Duration(open) * 100 * time.Microsecond }, 1, 400},
	} {
		// It settles for ten seconds of sweeps, with always more to send.
		c, l, now := newCPULimit(2), &lane{}, time.Now()
		l.observe(now.Add(-tc.takes(1)), Result{}, now)
		for range 200 {
			open := min(c.limit, 4096)
			l.open = make([]*item, open)
			l.observe(now.Add(-tc.takes(open)), Result{}, now)
			c.reached = true
			c.adjust(open/tc.runnableOneIn, open, int(l.remote()))
		}
		if c.limit < tc.least || c.limit > tc.most {
			t.Errorf("%s: %d requests may be open", tc.name, c.limit)
		}
	}
}

func TestManyTenantsAtOnceKeepNearTheCPULimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		all := endpoints(200)
		for i, e := range all {
			e.Tenant = fmt.Sprint("tenant", i/2)
		}
		w := newWorld(t, 4096, all...)
		defer w.stop()
		w.s.slots.cpu = newCPULimit(2)
		most := w.s.slots.cpu.limit + w.s.slots.cpu.headroom()
		for range 4 {
			for _, e := range all {
				w.publish(e, 1)
			}
		}
		for range 5 {
			w.tick(time.Millisecond, answersAfter(time.Hour))
		}
		if len(w.open) != most {
			t.Errorf("%d requests are open, want %d", len(w.open), most)
		}
	})
}
