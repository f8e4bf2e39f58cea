package lane

import (
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// These run on the bubble's clock, so their times are exact and cost nothing.

func endpoints(count int) []*endpoint.Endpoint {
	list := make([]*endpoint.Endpoint, count)
	for i := range list {
		list[i] = &endpoint.Endpoint{}
	}
	return list
}

func TestHangingEndpointsNeverDelayAHealthyOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 512, endpoints(251)...)
		defer w.stop()
		healthy, hanging := w.endpoints[0], w.endpoints[1:]
		for _, e := range w.endpoints { // all have been seen to answer
			w.publish(e, 1)
		}
		w.tick(time.Millisecond, answersAfter(0))

		for step := range 300 {
			for i := range 50 {
				w.publish(hanging[(step*50+i)%len(hanging)], 1)
			}
			w.publish(healthy, 1)
			w.tick(100*time.Millisecond, func(job *Job) (time.Duration, Result) {
				if job.Target.Endpoint == healthy {
					return 0, Result{Status: http.StatusOK}
				}
				return 10 * time.Second, Result{TimedOut: true}
			})
			if got := len(w.arrivals[healthy.ID]); got != step+2 {
				t.Fatalf("at step %d the healthy endpoint has had %d deliveries", step, got)
			}
			if stats := w.s.Stats(); stats.Queued > 1500 {
				t.Fatalf("at step %d, %d deliveries wait in memory", step, stats.Queued)
			}
		}
		if w.stored() < 10_000 {
			t.Errorf("only %d deliveries are in the backlog", w.stored())
		}
	})
}

func TestCatchingUpOnLagDoesNotUseTheBacklog(t *testing.T) {
	for name, count := range map[string]int{"one endpoint": 1, "a hundred endpoints": 100} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const lag = 20_000
				w := newWorld(t, 4096, endpoints(count)...)
				defer w.stop()
				for i := range lag {
					w.publish(w.endpoints[i%count], 1)
				}
				for len(w.final) < lag {
					w.tick(20*time.Millisecond, answersAfter(20*time.Millisecond))
					if stats := w.s.Stats(); stats.Stored > 0 || stats.Queued > maxHeld {
						t.Fatalf("with %d delivered: %+v", len(w.final), stats)
					}
				}
			})
		})
	}
}

func TestRateLimitHoldsThroughTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 4096, &endpoint.Endpoint{RateLimit: 100})
		defer w.stop()
		w.publish(w.endpoints[0], 1500)
		for range 500 {
			w.tick(20*time.Millisecond, answersAfter(0))
		}
		if sent := len(w.sent); sent < 980 || sent > 1010 || w.stored() == 0 {
			t.Errorf("%d were sent in 10 s, and %d are in the backlog", sent, w.stored())
		}
	})
}

func TestSuspension(t *testing.T) {
	down := func(*Job) (time.Duration, Result) { return 0, Result{Status: http.StatusServiceUnavailable} }
	suspended := func(t *testing.T) *world {
		w := newWorld(t, 4096, &endpoint.Endpoint{})
		w.profile.DisableAfter, w.profile.DisableGrace = 20, 10*time.Minute
		w.publish(w.endpoints[0], 500)
		for range 300 {
			w.tick(100*time.Millisecond, down)
		}
		// The first window, what it let in before the threshold, and a probe every second or so.
		if _, disables := w.s.TakeHealth(true); len(disables) > 0 || len(w.sent) > 32+20+30 || w.s.Stats().Suspended != 1 {
			t.Fatalf("after 30 s: %d disables, %d deliveries tried, %+v", len(disables), len(w.sent), w.s.Stats())
		}
		return w
	}
	t.Run("one success ends it", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			w := suspended(t)
			defer w.stop()
			for range 150 {
				w.tick(100*time.Millisecond, answersAfter(0))
			}
			if len(w.final) != 500 || w.s.Stats().Suspended != 0 {
				t.Errorf("%d delivered: %+v", len(w.final), w.s.Stats())
			}
		})
	})
	t.Run("the end of the grace disables", func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			w := suspended(t)
			defer w.stop()
			for range 575 {
				w.tick(time.Second, down)
			}
			if _, disables := w.s.TakeHealth(true); len(disables) != 1 {
				t.Errorf("%d disables", len(disables))
			}
		})
	})
}

func TestWithoutPostgresOverflowGoesThroughATier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, 4096, endpoints(2)...)
		defer w.stop()
		w.setPostgresDown(true)
		w.publish(w.endpoints[0], 3*maxHeld)
		w.publish(w.endpoints[1], 1)
		for range 50 {
			w.tick(50*time.Millisecond, answersAfter(time.Hour))
		}
		if len(w.arrivals[w.endpoints[1].ID]) != 1 || len(w.tier) == 0 {
			t.Fatalf("the second endpoint had %v; %+v", w.arrivals[w.endpoints[1].ID], w.s.Stats())
		}
		for _, parked := range w.tier {
			if parked.Attempts > 0 {
				t.Fatalf("waiting cost delivery %s an attempt", parked.Event.Id)
			}
		}
	})
}
