package lane

import (
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

func answers(status int) receiver {
	return func(*Job) (time.Duration, Result) { return 0, Result{Status: status} }
}

// handOverWithHealth is a hand-over that no request interrupts, and in which Postgres carries the lane's health.
func (w *world) handOverWithHealth() {
	w.s.markToReport(w.onlyLane())
	reports, _ := w.s.TakeHealth(true)
	w.restart()
	w.s.mu.Lock()
	defer w.s.mu.Unlock()
	w.s.inherit(w.onlyLane(), reports[0], time.Now())
}

func TestAnOutage(t *testing.T) {
	const ladder = 14*time.Hour + 36*time.Minute
	for name, count := range map[string]int{"with a backlog": 300, "with so few waiting that each is a probe many times": 8} {
		oneEndpoint(t, "as long as the retries loses nothing "+name, endpoint.Endpoint{}, func(t *testing.T, w *world) {
			w.s.options.MaxAge = time.Hour
			w.publish(w.endpoints[0], count)
			w.run(time.Minute, 100*time.Millisecond, answers(http.StatusServiceUnavailable))
			w.run(ladder, 20*time.Second, answers(http.StatusServiceUnavailable))
			requests, _ := w.requests()
			if _, disables := w.s.TakeHealth(true); len(disables)+len(w.final) > 0 || requests > 150+int(ladder/maxProbeGap) {
				t.Fatalf("%d disables, and %d deliveries ended by %d requests", len(disables), len(w.final), requests)
			}

			w.finishAll(1, 10*time.Millisecond, time.Minute, answersAfter(0))
			if w.run(time.Second, 10*time.Millisecond, answersAfter(0)); len(w.final) > 2*resumeRate {
				t.Errorf("%d were sent in the first second", len(w.final))
			}
			if w.finishAll(count, 10*time.Millisecond, 10*time.Second, answersAfter(0)); w.delivered() != count {
				t.Errorf("%d were delivered", w.delivered())
			}
		})
	}
	oneEndpoint(t, "does not expire the backlog for the next owner", endpoint.Endpoint{RateLimit: 10}, func(t *testing.T, w *world) {
		w.options.MaxAge, w.s.options.MaxAge = time.Minute, time.Minute
		w.publish(w.endpoints[0], 200)
		w.run(10*time.Minute, time.Second, answers(http.StatusBadGateway))
		w.finishAll(10, 100*time.Millisecond, time.Minute, answersAfter(0))
		w.handOverWithHealth()
		if w.finishAll(200, 100*time.Millisecond, time.Minute, answersAfter(0)); w.delivered() != 200 {
			t.Errorf("%d were delivered", w.delivered())
		}
	})
	oneEndpoint(t, "keeps an ordered endpoint's order", endpoint.Endpoint{Ordered: true}, func(t *testing.T, w *world) {
		w.profile.DisableAfter = 3
		w.publish(w.endpoints[0], 50)
		w.run(time.Hour, time.Second, answers(http.StatusServiceUnavailable))
		if len(w.sent) != 1 {
			t.Fatalf("%d deliveries were tried", len(w.sent))
		}
		w.finishAll(50, 50*time.Millisecond, time.Minute, answersAfter(0))
		if arrivals := w.arrivals[w.endpoints[0].ID]; w.delivered() != 50 || !slices.IsSorted(arrivals) {
			t.Errorf("%d were delivered of %v", w.delivered(), arrivals)
		}
	})
}

func TestRefusedPayloads(t *testing.T) {
	for _, name := range profile.BuiltinNames() {
		oneEndpoint(t, "hold up no others in "+name, endpoint.Endpoint{}, func(t *testing.T, w *world) {
			builtin, _ := profile.Builtin(name)
			*w.profile = *builtin
			w.publish(w.endpoints[0], 200)
			w.run(20*time.Second, 50*time.Millisecond, answers(http.StatusUnprocessableEntity))
			if w.s.Stats().Suspended != 1 {
				t.Fatalf("they did not count: %+v", w.s.Stats())
			}
			before := w.delivered()
			w.publish(w.endpoints[0], 20)
			if w.run(100*time.Millisecond, 10*time.Millisecond, answersAfter(0)); w.delivered() < before+20 || w.s.Stats().Suspended != 0 {
				t.Errorf("%d were delivered: %+v", w.delivered(), w.s.Stats())
			}
		})
	}
	oneEndpoint(t, "disable at the end of the grace, though requests are always open", endpoint.Endpoint{}, func(t *testing.T, w *world) {
		w.profile.DisableGrace = 6 * time.Second
		for range 80 {
			w.publish(w.endpoints[0], 2)
			w.tick(100*time.Millisecond, func(*Job) (time.Duration, Result) { return 300 * time.Millisecond, Result{Status: http.StatusNotFound} })
		}
		if _, disables := w.s.TakeHealth(true); len(disables) != 1 {
			t.Errorf("%d disables", len(disables))
		}
	})
}
