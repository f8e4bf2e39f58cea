package lane

import (
	"flag"
	"net/http"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose others
	_ = flag.Set("rapid.steps", "150")
	os.Exit(m.Run())
}

func TestCrashesLoseNothingAndKeepOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, func(t *rapid.T) { explore(t, true) }) })
}

func TestWithoutCrashesNothingIsRepeated(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { rapid.SyncTest(t, func(t *rapid.T) { explore(t, false) }) })
}

// explore interleaves everything that can happen around the lanes, then lets them drain.
func explore(t *rapid.T, crashes bool) {
	const maxRequests = 8
	batch := endpoint.Batch{MaxEvents: 4, MaxWait: 200 * time.Millisecond}
	w := newWorld(t, maxRequests,
		&endpoint.Endpoint{Ordered: true}, &endpoint.Endpoint{MaxConcurrency: 2}, &endpoint.Endpoint{RateLimit: 20}, &endpoint.Endpoint{},
		&endpoint.Endpoint{Ordered: true, Batch: batch}, &endpoint.Endpoint{Batch: batch})
	defer func() { w.stop() }()
	results := []Result{
		{Status: http.StatusOK}, {Status: http.StatusOK}, {Status: http.StatusInternalServerError}, {Status: http.StatusNotFound},
		{Status: http.StatusTooManyRequests, RetryAfter: time.Second}, {TimedOut: true},
	}
	some := func(count func() int, do func(int)) func(*rapid.T) {
		return func(t *rapid.T) {
			for n := rapid.IntRange(1, 4).Draw(t, "times"); n > 0 && count() > 0; n-- {
				do(rapid.IntRange(0, count()-1).Draw(t, "which"))
			}
		}
	}
	t.Repeat(map[string]func(*rapid.T){
		"publish": func(t *rapid.T) {
			w.publish(rapid.SampledFrom(w.endpoints).Draw(t, "endpoint"), rapid.IntRange(1, 6).Draw(t, "count"))
		},
		"poll":        func(t *rapid.T) { w.poll(rapid.IntRange(1, 20).Draw(t, "most")) },
		"answer":      some(func() int { return len(w.open) }, func(i int) { w.answer(i, rapid.SampledFrom(results).Draw(t, "result")) }),
		"acknowledge": some(func() int { return len(w.unacked) }, w.acknowledge),
		"round":       some(func() int { return 1 }, func(int) { w.stepRound() }),
		"commit":      func(*rapid.T) { w.commit() },
		"sleep": func(t *rapid.T) {
			w.sleep(rapid.SampledFrom([]time.Duration{time.Millisecond, 300 * time.Millisecond, 1100 * time.Millisecond, retryDelay}).Draw(t, "for"))
		},
		"trouble": func(t *rapid.T) {
			switch kind := rapid.IntRange(0, 7).Draw(t, "kind"); {
			case kind == 7 && crashes:
				w.restart()
			case kind == 6 && (crashes || !w.pgDown):
				w.handOver()
			case kind == 4 && !w.pgDown:
				w.handOverAtOnce()
			default:
				w.setPostgresDown(kind == 5)
			}
			w.collect()
		},
		"": func(t *rapid.T) {
			open := map[uuid.UUID]int{}
			for _, r := range w.open {
				open[r.job.Target.Endpoint.ID]++
			}
			if len(w.open) > maxRequests || open[w.endpoints[0].ID] > 1 || open[w.endpoints[4].ID] > 1 || open[w.endpoints[1].ID] > 2 {
				t.Fatalf("too many requests are open: %v", open)
			}
		},
	})

	w.setPostgresDown(false)
	drained := func() bool {
		return w.committed.Offset >= int64(len(w.log)) && len(w.tier)+w.stored()+len(w.open)+len(w.loans) == 0 || len(w.log) == 0
	}
	for began := time.Now(); !drained(); w.tick(50*time.Millisecond, answersAfter(0)) {
		if time.Since(began) > 2*time.Minute {
			t.Fatalf("stuck at offset %d of %d, with %d in the backlog: %+v", w.committed.Offset, len(w.log), w.stored(), w.s.Stats())
		}
	}
	for _, d := range w.log {
		if _, ended := w.final[d.Event.Id]; !ended {
			t.Fatalf("delivery %s was lost", d.Event.Id)
		}
	}
	for _, e := range w.endpoints {
		if arrivals := w.arrivals[e.ID]; e.Ordered && !slices.IsSorted(arrivals) {
			t.Fatalf("an ordered endpoint saw %v", arrivals)
		}
	}
	for id, attempts := range w.sent {
		for i, attempt := range attempts {
			if !crashes && int(attempt) != i+1 {
				t.Fatalf("delivery %s had attempts %v", id, attempts)
			}
		}
	}
	if m := w.s.memory; m.count != [places]int{} || m.bytes != [places]int{} || m.load != 0 || w.s.slots.total != 0 {
		t.Fatalf("left over: memory %+v, %d slots", w.s.memory, w.s.slots.total)
	}
}
