package e2e_test

import (
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
)

func TestPacing(t *testing.T) {
	t.Parallel()
	p := start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "200ms,200ms,200ms,200ms,2s"})
	p.Run(t, "deliverer")
	p.awaitInstances(t, "deliverer", 2)
	p.share(t, map[string]func(*testing.T, *tenant){
		"rate limit":                  aRateLimitSpendsNoAttempt,
		"concurrency":                 concurrencyIsCappedAndTheRestWaits,
		"order":                       orderHoldsThroughFailures,
		"too many requests":           tooManyRequestsPausesTheEndpoint,
		"suspension then resume":      aSuspendedEndpointResumes,
		"suspension then disable":     aSuspendedEndpointIsDisabled,
		"suspension ended by hand":    enablingEndsASuspension,
		"disable empties the backlog": disablingEmptiesTheBacklog,
		"order switched off":          switchingOrderOffFreesTheBacklog,
	})
}

func (h *hook) awaitBacklog(count int) {
	h.t.Helper()
	h.awaitState("at its expected backlog", func(e apiclient.Endpoint) bool { return e.Backlog == count })
}

func (h *hook) awaitSuspended() apiclient.Endpoint {
	h.t.Helper()
	return h.awaitState("suspended", func(e apiclient.Endpoint) bool { return e.SuspendedAt != nil })
}

func firstAttempts(ids []string) []string {
	return each(ids, func(id string) string { return id + "/1" })
}

func aRateLimitSpendsNoAttempt(t *testing.T, c *tenant) {
	const slack = 50 * time.Millisecond // what the limiter may make up after a late timer
	h, ids := c.listen(settings{RateLimit: 1}, accept), numbered("evt", 5)
	published := time.Now()
	c.publish(ids...)
	got := h.await(5)
	for i, r := range got {
		notBefore(t, r, published.Add(time.Duration(i)*time.Second-slack))
	}
	t.Logf("five requests at one a second took %s", got[4].at.Sub(got[0].at).Round(time.Millisecond))
	h.awaitDeliveries("delivered", 5)
	inAnyOrder(t, "requests", h.log(), firstAttempts(ids)...)
}

func concurrencyIsCappedAndTheRestWaits(t *testing.T, c *tenant) {
	wait, release := hold(t)
	c.derive(`{"timeout":"30s"}`)
	h, ids := c.listen(settings{MaxConcurrency: 3}, func(http.ResponseWriter, request) { wait() }), numbered("evt", 40)
	c.publish(ids...)
	h.await(3)
	h.awaitBacklog(40) // the open three are unfinished too
	equal(t, "requests while three are open", len(h.requests()), 3)
	release()
	h.awaitDeliveries("delivered", 40)
	h.awaitBacklog(0)
	equal(t, "most requests at once", h.peak(), 3)
	inAnyOrder(t, "requests", h.log(), firstAttempts(ids)...)
}

func orderHoldsThroughFailures(t *testing.T, c *tenant) {
	h := c.listen(settings{Ordered: true}, func(w http.ResponseWriter, r request) {
		switch {
		case r.eventID() == "refused":
			w.WriteHeader(http.StatusBadRequest)
		case r.eventID() == "hopeless", r.eventID() == "flaky" && r.attempt() != "3":
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	middle, late := numbered("middle", 30), numbered("late", 30)
	c.publish(slices.Concat([]string{"first", "flaky", "refused"}, middle, []string{"hopeless"})...)
	h.awaitEvent("hopeless")
	c.publish(late...)
	h.awaitDeliveries("delivered", 62)
	h.awaitBacklog(0)
	inOrder(t, "requests", h.log(), slices.Concat(
		[]string{"first/1", "flaky/1", "flaky/2", "flaky/3", "refused/1"}, firstAttempts(middle),
		[]string{"hopeless/1", "hopeless/2", "hopeless/3", "hopeless/4", "hopeless/5", "hopeless/6"}, firstAttempts(late))...)
	equal(t, "most requests at once", h.peak(), 1)
	got := h.requests()
	for i, r := range got {
		switch r.attempt() {
		case "1":
		case "6":
			notBefore(t, r, got[i-1].at.Add(2*time.Second))
		default:
			notBefore(t, r, got[i-1].at.Add(200*time.Millisecond))
		}
	}
}

func tooManyRequestsPausesTheEndpoint(t *testing.T, c *tenant) {
	h, ids := c.listen(settings{MaxConcurrency: 1}, func(w http.ResponseWriter, r request) {
		if r.number == 1 {
			w.Header().Set("Retry-After", "2")
			w.WriteHeader(http.StatusTooManyRequests)
		}
	}), numbered("evt", 10)
	c.publish(ids...)
	h.awaitDeliveries("delivered", 10)
	got := h.requests()
	for _, r := range got[1:] {
		notBefore(t, r, got[0].at.Add(2*time.Second))
	}
	inAnyOrder(t, "requests", h.log(), append(firstAttempts(ids), "evt0/2")...)
}

func aSuspendedEndpointResumes(t *testing.T, c *tenant) {
	var mended atomic.Bool
	h, ids := c.listen(settings{MaxConcurrency: 1}, failUntil(&mended)), numbered("evt", 80)
	c.publish(ids...)
	equal(t, "active while suspended", h.awaitSuspended().IsActive, true)
	got := h.await(22)
	for _, probe := range got[20:] {
		notBefore(t, probe, got[probe.number-2].at.Add(time.Second))
	}
	mended.Store(true)
	h.awaitDeliveries("delivered", 80)
	e := h.awaitState("healthy", func(e apiclient.Endpoint) bool { return e.SuspendedAt == nil && e.Backlog == 0 })
	if !e.IsActive || e.ConsecutiveFailures != 0 {
		t.Errorf("after resuming: %+v", e)
	}
	inOrder(t, "successes in history", c.query(t, "SELECT toString(countIf(outcome = 'delivered')) FROM attempts WHERE tenant = ?", c.name), "80")
}

// Nothing is left to probe with, so only the request can end the suspension.
func enablingEndsASuspension(_ *testing.T, c *tenant) {
	h := c.listen(settings{MaxConcurrency: 1}, always(http.StatusBadRequest))
	c.publish(numbered("evt", 20)...)
	h.awaitSuspended()
	h.patch(`{"is_active":true}`)
	c.publish(numbered("more", 5)...)
	h.awaitDeliveries("exhausted", 25)
	awaitFailures(h, 5)
}

func aSuspendedEndpointIsDisabled(t *testing.T, c *tenant) {
	const grace = 4 * time.Second
	c.derive(`{"disable_grace":"` + grace.String() + `"}`)
	h := c.listen(settings{MaxConcurrency: 1}, always(http.StatusServiceUnavailable))
	c.publish(numbered("evt", 60)...)
	e := h.awaitDisabled()
	if threshold := h.requests()[19].at; e.DisabledAt.Before(threshold.Add(grace)) || !strings.Contains(e.DisabledReason, "suspension") {
		t.Errorf("the threshold was met at %s: %+v", threshold, e)
	}
	h.awaitDeliveries("exhausted", 60)
	h.awaitBacklog(0)
	if probes := len(h.requests()) - 20; probes > 4 {
		t.Errorf("%d probes in %s, want at most one a second", probes, grace)
	}
}

// The deliverer may learn of both changes at once, and so never see the endpoint inactive.
func disablingEmptiesTheBacklog(t *testing.T, c *tenant) {
	h := c.listen(settings{RateLimit: 1.0 / 3600}, accept)
	c.publish(numbered("evt", 50)...)
	h.awaitBacklog(49)
	h.patch(`{"is_active":false}`)
	h.patch(`{"is_active":true}`)
	h.awaitDeliveries("exhausted", 49)
	h.awaitBacklog(0)
	h.patch(`{"rate_limit":null}`)
	c.publish("new")
	h.awaitEvent("new")
	inOrder(t, "events", h.eventIDs(), "evt0", "new")
}

func switchingOrderOffFreesTheBacklog(t *testing.T, c *tenant) {
	var mended atomic.Bool
	c.derive(`{"max_attempts":50,"disable_after":1000}`)
	h := c.listen(settings{Ordered: true}, func(w http.ResponseWriter, r request) {
		if r.eventID() == "evt0" {
			failUntil(&mended)(w, r)
		}
	})
	c.publish(numbered("evt", 20)...)
	h.awaitBacklog(20)
	h.patch(`{"ordered":false}`)
	h.awaitDeliveries("delivered", 19)
	mended.Store(true)
	h.awaitDeliveries("delivered", 20)
	h.awaitBacklog(0)
	requests := slices.Sorted(slices.Values(h.log()))
	inOrder(t, "requests, of which none may be made twice", requests, slices.Compact(slices.Clone(requests))...)
}

// Neither endpoint is due another request for an hour, which must not keep its backlog from expiring.
func TestTheBacklogHasAMaximumAge(t *testing.T) {
	t.Parallel()
	const maxAge = 3 * time.Second
	p := start(t, daemon.Variables{"HOOKFLUME_BACKLOG_MAX_AGE": maxAge.String(), "HOOKFLUME_RETRY_TIERS": "1h"})
	p.share(t, map[string]func(*testing.T, *tenant){
		"behind a rate limit": func(t *testing.T, c *tenant) {
			h, ids := c.listen(settings{RateLimit: 1.0 / 3600}, accept), numbered("evt", 20)
			told := c.tenant(t, "_hookflume").listen(settings{Filter: `data.tenant == "` + c.name + `"`}, accept)
			published := time.Now()
			c.publish(ids...)
			for _, d := range h.awaitDeliveries("exhausted", 19) {
				if !strings.Contains(d.LastError, "backlog") || d.AttemptCount != 0 {
					t.Errorf("exhausted: %+v", d)
				}
			}
			h.awaitBacklog(0)
			notBefore(t, told.await(19)[0], published.Add(maxAge))
			h.patch(`{"rate_limit":null}`)
			equal(t, "queued", h.requeue("redeliver", ""), 19)
			h.awaitDeliveries("delivered", 20)
			inAnyOrder(t, "requests", h.log(), firstAttempts(ids)...)
		},
		"at the head of an ordered endpoint": func(t *testing.T, c *tenant) {
			h := c.listen(settings{Ordered: true}, failOnce)
			c.publish("head")
			if d := h.awaitDeliveries("exhausted", 1)[0]; !strings.Contains(d.LastError, "backlog") || d.AttemptCount != 1 {
				t.Errorf("exhausted: %+v", d)
			}
			c.publish("next") // which the wait for the head's retry no longer holds up
			h.await(2)
			inOrder(t, "requests", h.log(), "head/1", "next/1")
		},
	})
}

func TestConnectionsAreReused(t *testing.T) {
	t.Parallel()
	const deliveries, concurrency = 10_000, 50
	p := install(t, nil)
	p.Run(t, "ingest", "fanout", "deliverer")
	acme := p.tenant(t, "acme")
	h := acme.listen(settings{MaxConcurrency: concurrency}, accept)
	for ids := range slices.Chunk(numbered("evt", deliveries), 1000) {
		before := len(h.requests())
		acme.publish(ids...)
		h.await(before + len(ids))
	}
	equal(t, "distinct events", len(slices.Compact(slices.Sorted(slices.Values(h.eventIDs())))), deliveries)
	if connections := h.connections.Load() - 1; connections > concurrency || h.peak() > concurrency { // the ping had its own
		t.Errorf("%d connections and %d requests at once, at a concurrency of %d", connections, h.peak(), concurrency)
	}
}
