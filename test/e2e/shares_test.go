package e2e_test

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/status"
)

func (p *pipeline) status(t *testing.T) status.Report {
	t.Helper()
	settings, err := daemon.Parse[kafka.Settings](p.Variables)
	must(t, err)
	store, err := postgres.Open(postgres.Settings{PostgresURL: p.Variables["HOOKFLUME_POSTGRES_URL"]})
	must(t, err)
	defer store.Close()
	report, err := status.Read(t.Context(), settings, kafka.SourceSettings{}, store)
	must(t, err)
	return report
}

func (c *tenant) awaitDeferred(holds func(status.Waiting) bool) {
	c.t.Helper()
	poll(c.t, "the tenant to be deferred", func() bool {
		return slices.ContainsFunc(c.status(c.t).Deferred.Largest, func(d status.DeferredTenant) bool { return d.Tenant == c.name && holds(d.Waiting) })
	})
}

func (c *tenant) limit(settings string) {
	c.t.Helper()
	c.call("PUT /tenants/"+c.name, settings, nil)
}

// With the deliverer stopped, what fanout lets through is exact.
func TestABurstIsDeferredAndAQuietTenantPassesIt(t *testing.T) {
	t.Parallel()
	p := install(t, daemon.Variables{"HOOKFLUME_PARTITIONS": "1"})
	p.Run(t, "ingest")
	first := p.Run(t, "fanout")
	busy, quiet := p.tenant(t, "busy"), p.tenant(t, "quiet")
	a, b, passing := busy.listen(settings{}, accept), busy.listen(settings{}, accept), quiet.listen(settings{}, accept)
	ids := numbered("evt", 2000)
	busy.publish(ids...)
	busy.publish("evt1999") // a repeat of one that is deferred
	late := busy.listen(settings{}, accept)
	busy.publish("after")
	quiet.publish("small")
	busy.awaitDeferred(func(w status.Waiting) bool { return w.Events > 900 })
	p.pass(t, "fanout", p.topics.Events())
	if ahead := p.unread(t, "deliverer", p.ends(t, p.topics.Deliveries())); ahead > 2100 {
		t.Errorf("%d of the burst's 4,000 deliveries are in the topic", ahead)
	}

	must(t, first.Stop())
	p.Run(t, "deliverer")
	passing.awaitEvent("small") // with no fanout running, so it was not behind the rest of the burst
	p.Run(t, "fanout", "retrier", "recorder")
	for _, h := range []*hook{a, b} {
		h.await(len(ids) + 1)
	}
	late.await(1)
	p.settle(t)
	inAnyOrder(t, "the first endpoint's events", a.eventIDs(), append(ids, "after")...)
	inAnyOrder(t, "the second's", b.eventIDs(), append(ids, "after")...)
	inAnyOrder(t, "the late one's", late.eventIDs(), "after")
	poll(t, "nothing to be deferred", func() bool { return p.status(t).Deferred.Tenants == 0 })
}

func TestTenantLimits(t *testing.T) {
	t.Parallel()
	p := start(t, daemon.Variables{"HOOKFLUME_MAX_ENDPOINTS": "4"})
	p.Run(t, "fanout", "deliverer")
	p.awaitInstances(t, "deliverer", 2)
	p.awaitInstances(t, "fanout", 2)
	p.share(t, map[string]func(*testing.T, *tenant){
		"rate limit":      aTenantsRateLimitCoversAllItsRequests,
		"order":           aDeferredTenantKeepsItsOrder,
		"replay":          aReplayWaitsForItsTurn,
		"endpoint limit":  oneEndpointTooManyIsRefused,
		"settings are ok": aTenantsSettingsAreChecked,
	})
}

func aTenantsRateLimitCoversAllItsRequests(t *testing.T, c *tenant) {
	const rate, slack = 20, 200 * time.Millisecond // a deliverer's stretch of turns, and what it may make up
	c.limit(`{"rate_limit": 20}`)
	r := newReceiver(t, func(w http.ResponseWriter, r request) {
		if r.attempt() == "1" {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	for range 4 {
		c.register(settings{}, r)
	}
	published := time.Now()
	c.publish(numbered("evt", 10)...)
	got := r.await(80)
	for i, request := range got {
		notBefore(t, request, published.Add(time.Duration(i)*time.Second/rate-slack))
		if request.attempt() > "2" {
			t.Errorf("waiting spent an attempt of %s", request)
		}
	}
}

func aDeferredTenantKeepsItsOrder(t *testing.T, c *tenant) {
	c.limit(`{"rate_limit": 0.01}`)
	h, ids := c.listen(settings{Ordered: true}, accept), numbered("evt", 60)
	c.publish(ids[:30]...)
	c.awaitDeferred(func(w status.Waiting) bool { return w.Events == 29 })
	c.publish(ids[30:]...)
	c.limit(`{"rate_limit": null}`)
	h.await(len(ids))
	if got := h.log(); !slices.Equal(got, firstAttempts(ids)) {
		t.Errorf("it got %v", got)
	}
}

func aReplayWaitsForItsTurn(t *testing.T, c *tenant) {
	ids := numbered("evt", 20)
	c.publish(ids...)
	h := c.listen(settings{}, accept)
	c.limit(`{"rate_limit": 0.01}`)
	if queued := h.replayAll(); queued != len(ids) {
		t.Fatalf("%d were queued", queued)
	}
	c.awaitDeferred(func(w status.Waiting) bool { return w.Deliveries == 19 })
	if again := h.replayAll(); again != 0 {
		t.Errorf("a second replay queued %d that were waiting", again)
	}
	c.limit(`{"rate_limit": 0}`)
	h.awaitDeliveries("delivered", len(ids))
	inAnyOrder(t, "requests", h.log(), firstAttempts(ids)...)
}

func (c *tenant) refused(route string, body any, status int, text string) {
	c.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	err := c.Admin.For(c.name).Call(c.t.Context(), method, path, body, nil)
	if refusal, ok := errors.AsType[*apiclient.Error](err); !ok || refusal.Status != status || !strings.Contains(err.Error(), text) {
		c.t.Errorf("%s with %v: got %v, want %d about %s", route, body, err, status, text)
	}
}

func oneEndpointTooManyIsRefused(t *testing.T, c *tenant) {
	r := newReceiver(t, accept)
	another := settings{URL: r.server.URL, Events: []string{"*"}}
	var last *hook
	for range 4 {
		last = c.register(settings{}, r)
	}
	c.refused("POST /webhooks", another, http.StatusConflict, "endpoint_limit")
	c.call("DELETE /webhooks/"+last.ID, nil, nil)
	c.register(settings{}, r)

	c.limit(`{"max_endpoints": 5}`)
	c.register(settings{}, r)
	c.limit(`{"max_endpoints": 1}`)
	c.refused("POST /webhooks", another, http.StatusConflict, "at most 1 ")
	c.publish("evt")
	r.await(5)
}

func aTenantsSettingsAreChecked(t *testing.T, c *tenant) {
	type limits struct {
		Weight       int
		RateLimit    float64 `json:"rate_limit"`
		MaxEndpoints int     `json:"max_endpoints"`
	}
	for _, step := range []struct {
		body string
		want limits
	}{
		{`{}`, limits{1, 0, 4}},
		{`{"weight": 100, "rate_limit": 2.5, "max_endpoints": 0}`, limits{100, 2.5, 0}},
		{`{"name": "Acme"}`, limits{100, 2.5, 0}},
		{`{"rate_limit": null, "max_endpoints": null}`, limits{100, 0, 4}},
	} {
		var got limits
		if c.call("PUT /tenants/"+c.name, step.body, &got); got != step.want {
			t.Errorf("after %s: %+v, want %+v", step.body, got, step.want)
		}
	}
	for body, field := range map[string]string{
		`{"weight": 0}`: "weight", `{"weight": 101}`: "weight", `{"weight": 1.5}`: "weight",
		`{"rate_limit": -1}`: "rate_limit", `{"max_endpoints": -1}`: "max_endpoints", `{"max_endpoints": 3000000000}`: "max_endpoints",
	} {
		c.refused("PUT /tenants/"+c.name, body, http.StatusBadRequest, field)
	}
}

func TestAHandOverWaitsForNoOpenRequest(t *testing.T) {
	t.Parallel()
	p := install(t, daemon.Variables{"HOOKFLUME_PARTITIONS": "1"})
	p.Run(t, "ingest", "fanout", "retrier", "recorder")
	first := p.Run(t, "deliverer")
	c := p.tenant(t, "acme")
	c.derive(`{"base": "default", "timeout": "30s"}`)
	wait, release := hold(t)
	slowly := func(w http.ResponseWriter, r request) {
		wait()
		failOnce(w, r)
	}
	ordered, unordered, healthy := c.listen(settings{Ordered: true}, slowly), c.listen(settings{}, slowly), c.listen(settings{}, accept)
	c.publish("a")
	ordered.await(1)
	unordered.await(1)

	stopped := make(chan error, 1)
	go func() { stopped <- first.Stop() }()
	p.awaitInstances(t, "deliverer", 0)
	p.Run(t, "deliverer")
	c.publish("b")
	healthy.awaitEvent("b")
	if len(stopped) > 0 || len(ordered.requests()) > 1 {
		t.Fatalf("with its request still open, the first deliverer has stopped or the ordered endpoint has had %v", ordered.log())
	}
	release()
	must(t, <-stopped)
	ordered.awaitDeliveries("delivered", 2)
	unordered.awaitDeliveries("delivered", 2)
	testenv.Eventually(t, "an empty backlog", func() bool { return p.status(t).Backlog.Waiting == 0 })
	if got := ordered.log(); !slices.Equal(got, []string{"a/1", "a/2", "b/1"}) || ordered.peak() != 1 {
		t.Errorf("the ordered endpoint had %v, and %d at once", got, ordered.peak())
	}
	inAnyOrder(t, "the unordered endpoint's requests", unordered.log(), "a/1", "a/2", "b/1")
	inAnyOrder(t, "the healthy endpoint's", healthy.log(), "a/1", "b/1")
}
