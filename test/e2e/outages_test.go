package e2e_test

import (
	"encoding/json"
	"flag"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
)

var fullSize = flag.Bool("full-size", false, "run the tests of receivers' limits and of real servers at the size that the docs report")

// sized picks a count for CI, or for -full-size.
func sized(small, full int) int {
	if *fullSize {
		return full
	}
	return small
}

// The retries take 3 s in all and the backlog's maximum age is 8 s. The outage outlasts both, and a deliverer.
func TestAnOutageNeedsNobodysHelp(t *testing.T) {
	t.Parallel()
	const maxAge = 8 * time.Second
	p := install(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "200ms,200ms,200ms,400ms,2s", "HOOKFLUME_BACKLOG_MAX_AGE": maxAge.String()})
	p.Run(t, "ingest", "fanout", "retrier", "recorder")
	first, acme := p.Run(t, "deliverer"), p.tenant(t, "acme")
	told := p.tenant(t, "_hookflume").listen(settings{}, accept)
	var mended atomic.Bool
	h := acme.listen(settings{}, func(w http.ResponseWriter, _ request) {
		if !mended.Load() {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	acme.publish(numbered("early", 40)...)
	suspended := h.awaitSuspended()
	equal(t, "the grace", suspended.DisablesAt.Sub(*suspended.SuspendedAt), 24*time.Hour)
	must(t, first.Stop())
	p.Run(t, "deliverer")
	acme.publish(numbered("late", 40)...)
	h.awaitOne("a probe past the maximum age", func(r request) bool { return r.at.Sub(*suspended.SuspendedAt) > maxAge+time.Second })
	mended.Store(true)
	h.awaitDeliveries("delivered", 80)

	told.await(2)
	p.settle(t)
	inAnyOrder(t, "notices", each(told.requests(), func(r request) string { return r.event.Type }), "endpoint.suspended", "endpoint.recovered")
	for _, r := range told.requests() {
		var notice struct {
			EndpointID  string    `json:"endpoint_id"`
			SuspendedAt time.Time `json:"suspended_at"`
			DisablesAt  time.Time `json:"disables_at"`
			RecoveredAt time.Time `json:"recovered_at"`
		}
		must(t, json.Unmarshal(r.event.Data, &notice))
		if notice.EndpointID != h.ID || !notice.SuspendedAt.Equal(*suspended.SuspendedAt) ||
			notice.DisablesAt.Equal(*suspended.DisablesAt) == notice.RecoveredAt.After(notice.SuspendedAt) {
			t.Errorf("%s: %s", r.event.Type, r.event.Data)
		}
	}
	if rows := p.query(t, "SELECT event_id FROM attempts WHERE tenant = 'acme'"); !slices.Equal(slices.Sorted(slices.Values(rows)), slices.Sorted(slices.Values(h.eventIDs()))) {
		t.Errorf("history has %d of %d requests", len(rows), len(h.requests()))
	}
}

func TestReceiversThatPushBack(t *testing.T) {
	t.Parallel()
	start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1s,2s,3s,4s,5s"}).share(t, map[string]func(*testing.T, *tenant){
		"refused payloads": refusedPayloadsHoldUpNoOthers,
		"rate limit":       aReceiversRateLimitIsLearntAndLifted,
	})
}

func refusedPayloadsHoldUpNoOthers(t *testing.T, c *tenant) {
	h := c.listen(settings{}, func(w http.ResponseWriter, r request) {
		if strings.HasPrefix(r.eventID(), "bad") {
			w.WriteHeader(http.StatusUnprocessableEntity)
		}
	})
	c.publish(slices.Concat(numbered("bad", 200), numbered("good", 20))...) // as probes, these would take most of an hour
	h.awaitDeliveries("delivered", 20)
	equal(t, "requests", len(h.await(220)), 220)
}

func aReceiversRateLimitIsLearntAndLifted(t *testing.T, c *tenant) {
	events := sized(150, 600)
	limiter, accepted := rate.NewLimiter(20, 20), atomic.Int64{}
	h := c.listen(settings{}, func(w http.ResponseWriter, _ request) {
		if limiter.Allow() {
			accepted.Add(1)
		} else {
			w.WriteHeader(http.StatusTooManyRequests)
		}
	})
	awaitAccepted := func(count int) {
		for step := 0; step < count; step += 100 {
			poll(t, "more to be accepted", func() bool { return accepted.Load() >= int64(min(step+100, count)) })
		}
	}
	began := time.Now()
	c.publish(numbered("evt", events)...)
	h.awaitState("slowed down", func(e apiclient.Endpoint) bool { return e.LearnedRateLimit > 0 })
	awaitAccepted(events)
	got := h.requests()
	highest := slices.Max(each(got, request.attempt))
	t.Logf("%d events took %d requests and %s; the highest attempt was %s", events, len(got), time.Since(began).Round(time.Second), highest)
	if len(got) > events+150 || highest > "3" {
		t.Error("want at most 150 refusals, and no attempt past the third")
	}
	if !*fullSize {
		return // the lanes' own tests lift a limit, on a simulated clock
	}

	const more = 40_000
	for ids := range slices.Chunk(numbered("more", more), 1000) {
		c.publish(ids...)
	}
	limiter.SetLimit(rate.Inf)
	lifted := time.Now()
	h.awaitState("at full rate", func(e apiclient.Endpoint) bool {
		return e.LearnedRateLimit == 0 || accepted.Load() == int64(events+more)
	})
	perSecond := make([]int, int(time.Since(lifted).Seconds())+1)
	for _, r := range h.requests() {
		if second := int(r.at.Sub(lifted).Seconds()); r.at.After(lifted) && second < len(perSecond) {
			perSecond[second]++
		}
	}
	t.Logf("%s after the receiver lifted its limit, the learnt one was %v; requests in each second: %v",
		time.Since(lifted).Round(100*time.Millisecond), h.state().LearnedRateLimit, perSecond)
}
