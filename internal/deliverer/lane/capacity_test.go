package lane

import (
	"math/rand/v2"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/time/rate"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// judged is a receiver that decides each request once, when it arrives.
func judged(decide func(*Job) (time.Duration, Result)) receiver {
	type decision struct {
		takes  time.Duration
		result Result
	}
	decided := map[*Job]decision{}
	return func(job *Job) (time.Duration, Result) {
		d, ok := decided[job]
		if !ok {
			d.takes, d.result = decide(job)
			decided[job] = d
		}
		return d.takes, d.result
	}
}

func limitedBy(allow func() bool, refusal Result) receiver {
	return judged(func(*Job) (time.Duration, Result) {
		if allow() {
			return 10 * time.Millisecond, Result{Status: http.StatusOK}
		}
		return 0, refusal
	})
}

func eachSecond(limit int) func() bool {
	var second int64
	var taken int
	return func() bool {
		if now := time.Now().Unix(); now != second {
			second, taken = now, 0
		}
		taken++
		return taken <= limit
	}
}

// oneEndpoint runs a test on an endpoint with the default profile's threshold.
func oneEndpoint(t *testing.T, name string, e endpoint.Endpoint, test func(*testing.T, *world)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, 4096, &e)
			defer func() { w.stop() }()
			w.profile.DisableAfter = 20
			test(t, w)
		})
	})
}

func (w *world) run(length, step time.Duration, receive receiver) {
	for range length / step {
		w.tick(step, receive)
	}
}

// finishAll returns how long it took until that many deliveries had ended.
func (w *world) finishAll(count int, step, limit time.Duration, receive receiver) time.Duration {
	began := time.Now()
	for len(w.final) < count {
		if w.tick(step, receive); time.Since(began) > limit {
			w.t.Fatalf("after %s, %d of %d have ended: %+v", limit, len(w.final), count, w.s.Stats())
		}
	}
	return time.Since(began)
}

func (w *world) requests() (count int, highestAttempt uint32) {
	for _, attempts := range w.sent {
		count, highestAttempt = count+len(attempts), max(highestAttempt, attempts[len(attempts)-1])
	}
	return count, highestAttempt
}

func (w *world) delivered() (count int) {
	for _, sequel := range w.final {
		if sequel == Delivered {
			count++
		}
	}
	return count
}

func (w *world) onlyLane() *lane { return w.s.partitions[0].lanes[w.endpoints[0].ID] }

func TestAReceiversRateLimitIsLearnt(t *testing.T) {
	limiters := map[string]func() func() bool{
		"a window":        func() func() bool { return eachSecond(20) },
		"a bucket":        func() func() bool { return rate.NewLimiter(20, 20).Allow },
		"a bucket of one": func() func() bool { return rate.NewLimiter(20, 1).Allow },
	}
	for how, refusal := range map[string]Result{
		"429": {Status: 429}, "429 and Retry-After": {Status: 429, RetryAfter: time.Second},
		"503": {Status: 503}, "503 and Retry-After": {Status: 503, RetryAfter: time.Second},
	} {
		for kind, limiter := range limiters {
			oneEndpoint(t, kind+" with "+how, endpoint.Endpoint{}, func(t *testing.T, w *world) {
				w.publish(w.endpoints[0], 600)
				took := w.finishAll(600, 10*time.Millisecond, 70*time.Second, limitedBy(limiter(), refusal))
				requests, highest := w.requests()
				t.Logf("%d requests in %s, up to attempt %d", requests, took, highest)
				if requests > 750 || highest > 3 || w.delivered() != 600 {
					t.Errorf("%d delivered, the last of them on attempt %d", w.delivered(), highest)
				}
			})
		}
	}
}

func TestALearntLimit(t *testing.T) {
	slowed := func(t *testing.T, w *world, count int) {
		w.publish(w.endpoints[0], count)
		w.run(10*time.Second, 20*time.Millisecond, limitedBy(eachSecond(20), Result{Status: http.StatusTooManyRequests}))
		if reports, _ := w.s.TakeHealth(true); len(reports) != 1 || reports[0].Learned.Rate < 5 || reports[0].Learned.Rate > 40 {
			t.Fatalf("reported %+v", reports)
		}
	}
	oneEndpoint(t, "is lifted within 30 s of the receiver's", endpoint.Endpoint{}, func(t *testing.T, w *world) {
		slowed(t, w, 1000)
		for range 25 {
			w.publish(w.endpoints[0], 100)
			w.run(time.Second, 20*time.Millisecond, answersAfter(0))
		}
		w.publish(w.endpoints[0], 100)
		if w.poll(PollSize); len(w.open) != 32 || w.s.Stats().Slowed != 0 {
			t.Errorf("%d requests are open: %+v", len(w.open), w.s.Stats())
		}
	})
	oneEndpoint(t, "is forgotten by an idle lane", endpoint.Endpoint{}, func(t *testing.T, w *world) {
		slowed(t, w, 100)
		w.run(idleLife, time.Second, answersAfter(0))
		if reports, _ := w.s.TakeHealth(true); len(reports) != 1 || reports[0].Learned != (endpoint.Capacity{}) {
			t.Errorf("reported %+v", reports)
		}
	})
	oneEndpoint(t, "goes to the next owner", endpoint.Endpoint{}, func(t *testing.T, w *world) {
		slowed(t, w, 1000)
		w.handOverWithHealth()
		before, _ := w.requests()
		w.run(time.Second, 20*time.Millisecond, answersAfter(0))
		if after, _ := w.requests(); after == before || after > before+40 {
			t.Errorf("%d requests in its first second", after-before)
		}
	})
}

func TestScatteredErrorsDoNotSlowABusyEndpoint(t *testing.T) {
	oneEndpoint(t, "5% of 503, and 1% each of 429 and 504", endpoint.Endpoint{}, func(t *testing.T, w *world) {
		w.publish(w.endpoints[0], 64)
		w.finishAll(64, 10*time.Millisecond, time.Second, answersAfter(0))
		w.publish(w.endpoints[0], 8000)
		dice := rand.New(rand.NewPCG(1, 1))
		w.run(2*time.Second, 10*time.Millisecond, func(*Job) (time.Duration, Result) {
			switch roll := dice.IntN(100); {
			case roll < 5:
				return 0, Result{Status: http.StatusServiceUnavailable}
			case roll == 5:
				return 0, Result{Status: http.StatusTooManyRequests}
			case roll == 6:
				return 0, Result{Status: http.StatusGatewayTimeout}
			}
			return 0, Result{Status: http.StatusOK}
		})
		if requests, _ := w.requests(); requests < 6000 {
			t.Errorf("%d requests in 2 s, where 6,400 are possible", requests)
		}
	})
}

func TestTimeoutsUnderLoadLowerTheConcurrency(t *testing.T) {
	oneEndpoint(t, "one worker that takes 500 ms", endpoint.Endpoint{}, func(t *testing.T, w *world) {
		var freeAt time.Time
		w.publish(w.endpoints[0], 300)
		w.finishAll(300, 100*time.Millisecond, 4*time.Minute, judged(func(*Job) (time.Duration, Result) {
			freeAt = later(freeAt, time.Now()).Add(500 * time.Millisecond)
			if wait := time.Until(freeAt); wait < w.profile.Timeout {
				return wait, Result{Status: http.StatusOK}
			}
			return w.profile.Timeout, Result{TimedOut: true}
		}))
		if requests, _ := w.requests(); requests > 400 || w.delivered() != 300 {
			t.Errorf("%d requests delivered %d", requests, w.delivered())
		}
		w.publish(w.endpoints[0], 200)
		if w.finishAll(500, 100*time.Millisecond, 3*time.Second, answersAfter(0)); w.onlyLane().throttle != 0 {
			t.Errorf("after prompt answers the concurrency is %f", w.onlyLane().throttle)
		}
	})
}
