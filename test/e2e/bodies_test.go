package e2e_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestTransformsAndBatches(t *testing.T) {
	t.Parallel()
	start(t, nil).share(t, map[string]func(*testing.T, *tenant){
		"transform":        aTransformIsTheSignedBody,
		"failed transform": aFailedTransformIsRedeliveredAfterTheFix,
		"batch":            batchMembersKeepTheirOwnHistory,
		"ordered batch":    batchesKeepOrderThroughFailures,
		"too large":        aBatchThatIsTooLargeIsSplit,
		"outgrown":         aBatchThatItsTransformInflatesIsSplit,
		"rate limit":       aTenantsRateLimitCountsMembers,
		"standard":         standardWebhooksVerifiesBoth,
		"chat":             aChatServiceTakesThePingAndTheEvent,
		"bad settings":     badBodiesAreRefused,
	})
}

// members lists the IDs of the events in a batch.
func (r request) members() []string {
	var bodies []struct{ ID string }
	_ = json.Unmarshal(r.body, &bodies) // anything else has none
	return each(bodies, func(b struct{ ID string }) string { return b.ID })
}

func membersOf(requests []request) (ids []string) {
	for _, r := range requests {
		ids = append(ids, r.members()...)
	}
	return ids
}

func aTransformIsTheSignedBody(t *testing.T, c *tenant) {
	h := c.listen(settings{Transform: `{"text": type + " " + id, "a": data.a, "f": data.f, "all": data}`}, accept)
	c.publish("evt")
	r := h.await(1)[0]
	equal(t, "the body", string(r.body), `{"text":"upload.completed evt","a":9007199254740993,"f":1.10,"all":`+fragileData+`}`)
	equal(t, "Stripe's verdict", r.stripeAccepts(h.Secret), true)
	equal(t, "the ping's type", h.firstPing().event.Type, "webhook.ping")

	h.patch(`{"transform": "[type]", "batch": {}}`)
	c.call("POST /webhooks/"+h.ID+"/test", nil, nil)
	c.call("POST /webhooks/"+h.ID+"/test", `{"transform": true, "batch": true}`, nil)
	equal(t, "a plain test", h.requests()[1].event.Type, "webhook.test")
	equal(t, "a test that asks for both", string(h.requests()[2].body), `[["webhook.test"]]`)
}

func aChatServiceTakesThePingAndTheEvent(t *testing.T, c *tenant) {
	c.derive(`{"base": "default", "body": "raw"}`)
	h := c.listen(settings{Transform: `{"text": "Upload " + id + " has " + string(data.z) + " rows"}`}, accept)
	var ping struct{ Text string }
	must(t, json.Unmarshal(h.firstPing().body, &ping))
	equal(t, "the ping has a text", ping.Text != "", true)
	c.publish("evt")
	equal(t, "the body", string(h.await(1)[0].body), `{"text":"Upload evt has 1 rows"}`)
}

func aFailedTransformIsRedeliveredAfterTheFix(t *testing.T, c *tenant) {
	h := c.listen(settings{Transform: `{"id": id, "n": id == "bad" ? data.missing : 1}`, Batch: []byte(`{"max_events": 3, "max_wait": "20s"}`)}, accept)
	c.publish("a", "bad", "b")
	if failed := h.awaitDeliveries("exhausted", 1)[0]; !strings.Contains(failed.LastError, "transform") || !strings.Contains(failed.LastError, "missing") || failed.AttemptCount != 0 {
		t.Errorf("it ended as %+v", failed)
	}
	inOrder(t, "the batch", h.await(1)[0].members(), "a", "b")
	h.patch(`{"transform": "{'id': id}", "batch": null}`)
	equal(t, "redelivered", h.requeue("redeliver", ""), 1)
	equal(t, "the body", string(h.await(2)[1].body), `{"id":"bad"}`)
}

func batchMembersKeepTheirOwnHistory(t *testing.T, c *tenant) {
	h, ids := c.listen(settings{Batch: []byte(`{"max_events": 10, "max_wait": "2s"}`)}, failOnce), numbered("evt", 25)
	c.publish(ids...)
	delivered, got := h.awaitDeliveries("delivered", 25), h.requests()
	inAnyOrder(t, "the events after the failure", membersOf(got[1:]), ids...)
	for _, r := range got {
		listed := strings.Split(r.header.Get("X-Hookflume-Delivery-Ids"), ",")
		if len(listed) != len(r.members()) || len(listed) > 10 || !r.stripeAccepts(h.Secret) || r.header.Get("X-Hookflume-Event") != "webhook.batch" {
			t.Fatalf("a batch of %v has the headers %v", r.members(), r.header)
		}
		for i, id := range r.members() {
			d := delivered[slices.IndexFunc(delivered, func(d delivery) bool { return d.EventID == id })]
			if d.ID != listed[i] || slices.Contains(got[0].members(), id) != (d.AttemptCount == 2) {
				t.Errorf("%s was listed as %s, and history has %+v", id, listed[i], d)
			}
		}
	}
	if len(got) > 6 {
		t.Errorf("25 events and one failure took %d requests", len(got))
	}
}

func batchesKeepOrderThroughFailures(t *testing.T, c *tenant) {
	fails := func(r request) bool { return r.number == 2 || r.number == 3 }
	h, ids := c.listen(settings{Ordered: true, Batch: []byte(`{"max_events": 7, "max_wait": "50ms"}`)}, func(w http.ResponseWriter, r request) {
		if fails(r) {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}), numbered("evt", 40)
	c.publish(ids...)
	h.awaitDeliveries("delivered", len(ids))
	inOrder(t, "the events that were taken", membersOf(slices.DeleteFunc(slices.Clone(h.requests()), fails)), ids...)
	equal(t, "requests at once", h.peak(), 1)
}

func aBatchThatIsTooLargeIsSplit(t *testing.T, c *tenant) {
	tooLarge := func(r request) bool { return len(r.members()) > 3 || slices.Contains(r.members(), "huge") }
	h, ids := c.listen(settings{Batch: []byte(`{"max_events": 21, "max_wait": "2s"}`)}, func(w http.ResponseWriter, r request) {
		if tooLarge(r) {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
		}
	}), numbered("evt", 20)
	c.publish(append([]string{"huge"}, ids...)...)
	for _, d := range h.awaitDeliveries("delivered", len(ids)) {
		equal(t, "attempts of "+d.EventID, d.AttemptCount, 1)
	}
	equal(t, "the one that is too large alone", h.awaitDeliveries("exhausted", 1)[0].EventID, "huge")
	inAnyOrder(t, "the events that were taken", membersOf(slices.DeleteFunc(slices.Clone(h.requests()), tooLarge)), ids...)
}

func aBatchThatItsTransformInflatesIsSplit(t *testing.T, c *tenant) {
	inflate := `{"id": id, "all": [` + strings.Repeat("data,", 399) + `data]}`
	h, ids := c.listen(settings{Transform: inflate, Batch: []byte(`{"max_events": 8, "max_wait": "2s"}`)}, accept), numbered("evt", 8)
	c.call("POST /events", strings.Join(each(ids, func(id string) string {
		return strings.Replace(c.event(id), fragileData, `"`+strings.Repeat("x", 1000)+`"`, 1)
	}), "\n"), nil)
	for _, d := range h.awaitDeliveries("delivered", len(ids)) {
		equal(t, "attempts of "+d.EventID, d.AttemptCount, 1)
	}
	inAnyOrder(t, "the events", membersOf(h.requests()), ids...)
	for _, r := range h.requests() {
		if len(r.body) > 2<<20 {
			t.Errorf("a body of %d bytes", len(r.body))
		}
	}
}

// Retries do not pass through fanout, which paces only new work.
func aTenantsRateLimitCountsMembers(t *testing.T, c *tenant) {
	const rate = 10
	c.call("PUT /tenants/"+c.name, map[string]int{"rate_limit": rate}, nil)
	h, ids := c.listen(settings{Ordered: true, Batch: []byte(`{"max_events": 30, "max_wait": "20s"}`)}, failOnce), numbered("evt", 30)
	c.publish(ids...)
	got := h.await(2)
	if gap, want := got[1].at.Sub(got[0].at), time.Duration(len(got[0].members())-rate)*time.Second/rate; gap < want {
		t.Errorf("a batch of %d was sent again after %s", len(got[0].members()), gap)
	}
}

func standardWebhooksVerifiesBoth(t *testing.T, c *tenant) {
	c.adopt("standard")
	h := c.listen(settings{Transform: `{"id": id}`, Batch: []byte(`{"max_events": 2, "max_wait": "20s"}`)}, accept)
	c.publish("a", "b")
	r := h.await(1)[0]
	equal(t, "the body", string(r.body), `[{"id":"a"},{"id":"b"}]`)
	equal(t, "the library's verdict", standardAccepts(r, h.Secret), true)
	equal(t, "listed IDs", len(strings.Split(r.header.Get("webhook-ids"), ",")), 2)
}

func badBodiesAreRefused(_ *testing.T, c *tenant) {
	h := c.listen(settings{}, accept)
	c.adopt("inline")
	inline := c.listen(settings{}, accept)
	for _, bad := range []struct {
		*hook
		body, cause string
	}{
		{h, `"transform": "{'a': "`, "transform"}, {h, `"transform": "nothing"`, "nothing"},
		{h, `"batch": {"max_events": 0}`, "max_events"}, {h, `"batch": {"max_events": 1001}`, "max_events"},
		{h, `"batch": {"max_wait": "soon"}`, "max_wait"}, {h, `"batch": {"max_wait": "2m"}`, "max_wait"},
		{inline, `"transform": "data"`, "inline"}, {inline, `"batch": {}`, "inline"},
	} {
		c.refused("PATCH /webhooks/"+bad.ID, fmt.Sprintf("{%s}", bad.body), http.StatusBadRequest, bad.cause)
	}
}
