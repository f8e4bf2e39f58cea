package e2e_test

import (
	"encoding/json"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/apiclient"
)

func TestLifecycle(t *testing.T) {
	t.Parallel()
	start(t, nil).share(t, map[string]func(*testing.T, *tenant){
		"no backfill":                noBackfill,
		"replay after a pause":       replayAfterAPause,
		"default disables at 20":     defaultDisablesAtTheTwentiethFailure,
		"partner disables at 10":     partnerDisablesAtTheTenthExhaustedDelivery,
		"standard disables on 410":   standardDisablesOnGone,
		"a success resets the count": aSuccessResetsTheCount,
		"notices":                    noticesReachTheOperatorAndCannotLoop,
	})
}

func noBackfill(t *testing.T, c *tenant) {
	ids := numbered("evt", 6)
	var hooks []*hook
	for _, id := range ids {
		hooks = append(hooks, c.listen(settings{}, accept))
		c.publish(id)
	}
	c.settle(t)
	for i, h := range hooks {
		inAnyOrder(t, "events of endpoint "+strconv.Itoa(i), h.eventIDs(), ids[i:]...)
	}
}

func replayAfterAPause(t *testing.T, c *tenant) {
	h := c.listen(settings{}, accept)
	c.publish("before")
	h.awaitDeliveries("delivered", 1)
	h.patch(`{"is_active":false}`)
	c.publish("a", "b", "c")
	h.patch(`{"is_active":true}`)
	c.publish("after")
	equal(t, "queued by the replay", h.replayAll(), 3)
	equal(t, "queued by a second replay", h.replayAll(), 0)
	h.awaitDeliveries("delivered", 5)
	c.settle(t)
	inAnyOrder(t, "requests", h.log(), "before/1", "a/1", "b/1", "c/1", "after/1")
}

func awaitFailures(h *hook, count int) {
	h.t.Helper()
	e := h.awaitState("at "+strconv.Itoa(count)+" failures", func(e apiclient.Endpoint) bool { return e.ConsecutiveFailures >= count })
	if e.ConsecutiveFailures != count || !e.IsActive || e.SuspendedAt != nil {
		h.t.Fatalf("want an active endpoint with %d failures: %+v", count, e)
	}
}

// recoverAll enables an endpoint that the events have disabled, and checks that each of them then arrives once, as do
// those published meanwhile.
func recoverAll(t *testing.T, h *hook, mended *atomic.Bool, exhausted []string) {
	t.Helper()
	h.awaitDeliveries("exhausted", len(exhausted))
	missed := numbered("missed", 3)
	h.owner.publish(missed...)
	failed := len(h.requests())
	mended.Store(true)
	h.patch(`{"is_active":true}`)
	if e := h.state(); e.ConsecutiveFailures != 0 || e.DisabledAt != nil || e.DisabledReason != "" {
		t.Errorf("after enabling: %+v", e)
	}
	equal(t, "queued by redelivery", h.requeue("redeliver", ""), len(exhausted))
	equal(t, "queued by replay", h.replayAll(), len(missed))
	h.awaitDeliveries("delivered", len(exhausted)+len(missed))
	h.owner.settle(t)
	inAnyOrder(t, "events after enabling", h.eventIDs()[failed:], slices.Concat(exhausted, missed)...)
}

func defaultDisablesAtTheTwentiethFailure(t *testing.T, c *tenant) {
	var mended atomic.Bool
	c.derive(`{"base":"default","disable_grace":"0s"}`)
	h, ids := c.listen(settings{MaxConcurrency: 1}, failUntil(&mended)), numbered("evt", 8)
	c.publish(ids[:3]...)
	awaitFailures(h, 18)
	c.publish(ids[3:]...)
	e := h.awaitDisabled()
	if e.DisabledAt == nil || !strings.Contains(e.DisabledReason, "20 failed attempts") || e.ConsecutiveFailures != 20 {
		t.Errorf("disabled: %+v", e)
	}
	c.settle(t)
	equal(t, "requests", len(h.requests()), 20)
	recoverAll(t, h, &mended, ids)
}

func partnerDisablesAtTheTenthExhaustedDelivery(t *testing.T, c *tenant) {
	var mended atomic.Bool
	c.derive(`{"base":"partner","disable_grace":"0s"}`)
	h, ids := c.listen(settings{}, func(w http.ResponseWriter, _ request) {
		if !mended.Load() {
			w.WriteHeader(http.StatusNotFound) // which partner retries
		}
	}), numbered("evt", 10)
	c.publish(ids[:9]...)
	awaitFailures(h, 9)
	c.publish(ids[9])
	equal(t, "the reason", h.awaitDisabled().DisabledReason, "10 exhausted deliveries in a row")
	equal(t, "requests", len(h.requests()), 50)
	recoverAll(t, h, &mended, ids)
}

func standardDisablesOnGone(t *testing.T, c *tenant) {
	c.adopt("standard")
	h := c.listen(settings{MaxConcurrency: 1}, always(http.StatusGone))
	c.publish("first", "second")
	if reason := h.awaitDisabled().DisabledReason; !strings.Contains(reason, "410") {
		t.Errorf("the reason is %q", reason)
	}
	h.awaitDeliveries("exhausted", 2)
	equal(t, "requests", len(h.requests()), 1)
}

func aSuccessResetsTheCount(_ *testing.T, c *tenant) {
	c.derive(`{"disable_grace":"0s"}`)
	h := c.listen(settings{MaxConcurrency: 1}, func(w http.ResponseWriter, r request) {
		if r.number != 20 {
			w.WriteHeader(http.StatusBadRequest)
		}
	})
	c.publish(numbered("evt", 39)...)
	h.await(39)
	h.awaitState("reset", func(e apiclient.Endpoint) bool { return e.LastSuccessAt != nil && e.ConsecutiveFailures == 19 })
	awaitFailures(h, 19)
}

func noticesReachTheOperatorAndCannotLoop(t *testing.T, c *tenant) {
	operator := c.tenant(t, "_hookflume")
	about := `data.tenant in ["` + c.name + `", "_hookflume"]`
	told := operator.listen(settings{Filter: about}, accept)
	operator.derive(`{"disable_after":1,"disable_grace":"0s"}`)
	broken := operator.listen(settings{Filter: about}, always(http.StatusNotFound))

	refusing := c.listen(settings{}, always(http.StatusNotFound))
	c.publish("refused")
	d := refusing.awaitDeliveries("exhausted", 1)[0]
	broken.awaitDisabled()
	c.call("DELETE /webhooks/"+refusing.ID, nil, nil)

	// Fifty failures at once pass the threshold thirty times over.
	wait, release := hold(t)
	c.derive(`{"disable_grace":"0s","timeout":"30s"}`)
	swamped := c.listen(settings{MaxConcurrency: 50}, func(w http.ResponseWriter, r request) {
		if r.number == 50 {
			release()
		}
		wait()
		w.WriteHeader(http.StatusInternalServerError)
	})
	c.publish(numbered("evt", 50)...)
	reason := swamped.awaitDisabled().DisabledReason
	swamped.awaitDeliveries("exhausted", 50)
	told.await(2)
	c.settle(t)

	type notice struct {
		Tenant, URL, Reason string
		EndpointID          string `json:"endpoint_id"`
		DeliveryID          string `json:"delivery_id"`
		EventID             string `json:"event_id"`
		Status              int    `json:"last_response_status"`
	}
	inOrder(t, "notices", each(told.requests(), func(r request) string { return r.event.Type }), "delivery.exhausted", "endpoint.disabled")
	for i, want := range []notice{
		{Tenant: c.name, EndpointID: refusing.ID, DeliveryID: d.ID, EventID: "refused", Status: http.StatusNotFound},
		{Tenant: c.name, EndpointID: swamped.ID, URL: swamped.URL, Reason: reason},
	} {
		var got notice
		must(t, json.Unmarshal(told.requests()[i].event.Data, &got))
		equal(t, "the notice", got, want)
	}
	inOrder(t, "epochs that it ended", c.query(t, "SELECT toString(epoch) FROM epoch_ends FINAL WHERE endpoint_id = ?", swamped.ID), "0")
}

func TestHealthOutlivesTheDeliverer(t *testing.T) {
	t.Parallel()
	p := install(t, nil)
	p.Run(t, "ingest", "fanout", "retrier", "recorder")
	first := p.Run(t, "deliverer")
	var mended atomic.Bool
	strict, lenient := p.tenant(t, "strict"), p.tenant(t, "lenient")
	strict.derive(`{"disable_grace":"0s"}`)
	counted := strict.listen(settings{MaxConcurrency: 1}, always(http.StatusBadRequest))
	suspended := lenient.listen(settings{MaxConcurrency: 1}, failUntil(&mended))
	strict.publish(numbered("before", 12)...)
	lenient.publish(numbered("evt", 80)...)
	awaitFailures(counted, 12)
	since := *suspended.awaitSuspended().SuspendedAt

	must(t, first.Stop())
	sent := len(suspended.requests())
	p.Run(t, "deliverer")
	strict.publish(numbered("after", 12)...)
	counted.awaitDisabled()
	equal(t, "requests until disabled", len(counted.requests()), 20)
	probes := suspended.await(sent + 2)[sent:]
	notBefore(t, probes[1], probes[0].at.Add(time.Second))
	equal(t, "the start of the suspension", *suspended.awaitSuspended().SuspendedAt, since)
	mended.Store(true)
	suspended.awaitDeliveries("delivered", 80)
}
