package e2e_test

import (
	"strconv"
	"strings"
	"testing"
	"time"
)

// The retrier starts last, so every retry is certain to be queued while the endpoints change.
func TestChangesReachQueuedRetries(t *testing.T) {
	t.Parallel()
	p := install(t, nil)
	p.Run(t, "ingest", "fanout", "deliverer", "recorder")
	p.Run(t, "deliverer")
	p.awaitInstances(t, "deliverer", 2)
	acme := p.tenant(t, "acme")
	listen := func() *hook { return acme.listen(settings{}, failOnce) }
	moved, rekeyed, overlapping, deleted, disabled, revived := listen(), listen(), listen(), listen(), listen(), listen()
	acme.publish("evt")
	for _, h := range []*hook{moved, rekeyed, overlapping, disabled, revived} {
		h.awaitRetry()
	}
	ofDeleted := deleted.awaitRetry()

	moved.patch(`{"url":"` + moved.URL + `/new","headers":{"X-Moved":"yes"}}`)
	newKey, secondKey := rekeyed.rotate("0s"), overlapping.rotate("1h")
	acme.call("DELETE /webhooks/"+deleted.ID, nil, nil)
	disabled.patch(`{"is_active":false}`)
	revived.patch(`{"is_active":false}`)
	revived.patch(`{"is_active":true}`)
	equal(t, "queued", revived.requeue("redeliver", ""), 1)
	revived.awaitDeliveries("delivered", 1)
	disabled.awaitDeliveries("exhausted", 1)

	p.Run(t, "retrier")
	p.settle(t)
	retry := moved.await(2)[1]
	equal(t, "the retry's path", retry.path, "/new")
	equal(t, "the retry's new header", retry.header.Get("X-Moved"), "yes")
	retry = rekeyed.await(2)[1]
	equal(t, "signed with the new secret", retry.stripeAccepts(newKey), true)
	equal(t, "signed with the old secret, without a grace", retry.stripeAccepts(rekeyed.Secret), false)
	retry = overlapping.await(2)[1]
	equal(t, "signed with both secrets in the grace", retry.stripeAccepts(secondKey) && retry.stripeAccepts(overlapping.Secret), true)
	inOrder(t, "the deleted endpoint", deleted.log(), "evt/1")
	inOrder(t, "the disabled endpoint", disabled.log(), "evt/1")
	inOrder(t, "the endpoint that was enabled again", revived.log(), "evt/1", "evt/1")
	poll(t, "the deleted endpoint's delivery to be exhausted", func() bool {
		acme.call("GET /deliveries/"+ofDeleted.ID, nil, &ofDeleted)
		return ofDeleted.Status == "exhausted"
	})
}

func TestChangesTakeEffect(t *testing.T) {
	t.Parallel()
	start(t, nil).share(t, map[string]func(*testing.T, *tenant){
		"a new URL":          aNewURLReachesWaitingDeliveries,
		"the end of a grace": theOldSecretStopsSigningWhenTheGraceEnds,
	})
}

// No new event is published, since one would bring the new settings with it.
func aNewURLReachesWaitingDeliveries(t *testing.T, c *tenant) {
	h := c.listen(settings{RateLimit: 50, MaxConcurrency: 1}, accept)
	c.publish(numbered("evt", 3000)...)
	h.await(1)
	c.pass(t, "deliverer", c.topics.Deliveries())
	var delays []time.Duration
	for i := range 5 {
		path := "/" + strconv.Itoa(i)
		h.patch(`{"url":"` + h.URL + path + `"}`)
		changed := time.Now()
		first := h.awaitOne("a request to "+path, func(r request) bool { return r.path == path })
		delays = append(delays, first.at.Sub(changed).Round(time.Millisecond))
		for _, r := range h.await(first.number + 5)[first.number:] {
			equal(t, "the path of a later request", r.path, path)
		}
	}
	t.Logf("from the answer to a change until the first request that shows it: %v", delays)
	c.call("DELETE /webhooks/"+h.ID, nil, nil)
}

func theOldSecretStopsSigningWhenTheGraceEnds(t *testing.T, c *tenant) {
	const grace = 2 * time.Second
	c.derive(`{"max_attempts":50,"disable_after":1000}`)
	h := c.listen(settings{}, always(500))
	c.publish("evt")
	h.await(1)
	asked := time.Now()
	newKey := h.rotate(grace.String())
	answered := time.Now()

	alone := h.awaitOne("a retry that only the new secret signs", func(r request) bool {
		return r.stripeAccepts(newKey) && !r.stripeAccepts(h.Secret)
	})
	notBefore(t, alone, asked.Add(grace))
	equal(t, "signatures after the grace", strings.Count(alone.header.Get("X-Hookflume-Signature"), "v1="), 1)
	for _, r := range h.requests() {
		signed, err := strconv.ParseInt(r.header.Get("X-Hookflume-Timestamp"), 10, 64)
		must(t, err)
		if time.Unix(signed, 0).After(answered.Add(grace)) && r.stripeAccepts(h.Secret) {
			t.Errorf("the old secret signed %s after the grace", r)
		}
	}
	c.call("DELETE /webhooks/"+h.ID, nil, nil)
}
