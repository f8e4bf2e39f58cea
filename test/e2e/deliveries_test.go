package e2e_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

func TestDeliveries(t *testing.T) {
	t.Parallel()
	start(t, nil).share(t, map[string]func(*testing.T, *tenant){
		"each endpoint has its own retry": eachEndpointHasItsOwnRetry,
		"odd responses":                   oddResponses,
		"custom headers":                  customHeaders,
		"all four statuses":               allFourStatuses,
		"the largest event":               theLargestEvent,
		"a crowd of retries":              aCrowdOfRetries,
		"attempts by profile":             eachProfileHasItsOwnLadder,
	})
}

func eachEndpointHasItsOwnRetry(t *testing.T, c *tenant) {
	hooks := []*hook{c.listen(settings{}, failOnce), c.listen(settings{}, failOnce), c.listen(settings{}, failOnce)}
	c.publish("evt")
	ids := map[string]bool{}
	for _, h := range hooks {
		ids[h.awaitDeliveries("delivered", 1)[0].ID] = true
		inOrder(t, "requests", h.log(), "evt/1", "evt/2")
	}
	equal(t, "distinct delivery IDs", len(ids), 3)
}

func oddResponses(t *testing.T, c *tenant) {
	const ok = "HTTP/1.1 200 OK\r\n"
	kibibyte := strings.Repeat("x", 1024)
	endless := func(start, repeated string) answer {
		return func(w http.ResponseWriter, _ request) {
			conn, _, err := http.NewResponseController(w).Hijack()
			if err != nil {
				t.Error(err)
				return
			}
			defer conn.Close()
			for _, err = io.WriteString(conn, start); err == nil; {
				_, err = io.WriteString(conn, repeated)
			}
		}
	}
	c.derive(`{"max_attempts":1}`)
	cases := []struct {
		*hook
		status, attempt, stored string
	}{
		{c.listen(settings{}, func(w http.ResponseWriter, _ request) { fmt.Fprint(w, "\x1f\x8b\x00\xff") }), "delivered", "1 200 delivered", "\x1f\x8b\x00\xff"},
		{c.listen(settings{}, endless(ok+"Content-Length: 50000000\r\n\r\n", kibibyte)), "delivered", "1 200 delivered", kibibyte},
		{c.listen(settings{}, endless(ok+"\r\n", kibibyte)), "delivered", "1 200 delivered", kibibyte},
		{c.listen(settings{}, endless(ok, "X-More: "+kibibyte+"\r\n")), "delivered", "1 200 delivered", ""},
		{c.listen(settings{}, endless("", "HTTP/1.1 100 Continue\r\n\r\n")), "exhausted", "1 0 exhausted connection", ""},
	}
	c.publish("evt")
	for _, want := range cases {
		got := c.awaitAttempts(want.awaitDeliveries(want.status, 1)[0], 1)
		inOrder(t, "attempts", each(got, attempt.String), want.attempt)
		equal(t, "the response in the API", got[0].ResponseBody, strings.ToValidUTF8(want.stored, "\ufffd"))
		inOrder(t, "the response in ClickHouse", c.query(t, "SELECT response_body FROM attempts WHERE endpoint_id = ?", want.ID), want.stored)
		inOrder(t, "requests", want.log(), "evt/1")
	}
}

func customHeaders(t *testing.T, c *tenant) {
	h := c.listen(settings{Headers: map[string]string{"user-agent": "Legacy/2", "Authorization": "Bearer abc"}}, failOnce)
	c.publish("evt")
	for _, r := range append(h.await(2), h.firstPing()) {
		inOrder(t, "User-Agent", r.header.Values("User-Agent"), "Legacy/2")
		inOrder(t, "Authorization", r.header.Values("Authorization"), "Bearer abc")
		equal(t, "Stripe's verdict", r.stripeAccepts(h.Secret), true)
	}
}

func allFourStatuses(t *testing.T, c *tenant) {
	wait, release := hold(t)
	c.derive(`{"timeout":"30s"}`)
	h := c.listen(settings{MaxConcurrency: 1}, func(w http.ResponseWriter, r request) {
		switch r.eventID() {
		case "refused":
			w.WriteHeader(http.StatusForbidden)
		case "slow":
			wait()
		}
	})
	c.publish("taken", "refused", "slow", "behind")
	equal(t, "in flight", h.awaitDeliveries("in_flight", 1)[0].EventID, "slow")
	equal(t, "pending", h.awaitDeliveries("pending", 1)[0].EventID, "behind")
	taken, refused := h.awaitDeliveries("delivered", 1)[0], h.awaitDeliveries("exhausted", 1)[0]
	release()
	if taken.EventID != "taken" || taken.AttemptCount != 1 || taken.LastResponseStatus != 200 || taken.DeliveredAt.Before(taken.LastAttemptAt) {
		t.Errorf("delivered: %+v", taken)
	}
	if refused.EventID != "refused" || refused.LastResponseStatus != 403 || !strings.Contains(refused.LastError, "403") || !refused.NextRetryAt.IsZero() {
		t.Errorf("exhausted: %+v", refused)
	}
	h.awaitDeliveries("delivered", 3)
	h.awaitDeliveries("in_flight", 0)
}

// It must fit every topic on its way, the backlog and history.
func theLargestEvent(t *testing.T, c *tenant) {
	plain, ordered := c.listen(settings{}, failOnce), c.listen(settings{Ordered: true}, failOnce)
	frame := strings.Replace(c.event("evt"), fragileData, `""`, 1)
	data := `"` + strings.Repeat("x", 512<<10-len(frame)) + `"`
	c.call("POST /events", strings.Replace(frame, `""`, data, 1), nil)
	for _, h := range []*hook{plain, ordered} {
		h.requeue("redeliver", `{"delivery_id":"`+h.awaitDeliveries("delivered", 1)[0].ID+`"}`)
		for _, r := range h.await(3) {
			equal(t, "whether the data is whole", string(r.event.Data) == data, true)
		}
	}
}

// It is more than the retrier reads ahead, so the tier's partition must be paused and resumed.
func aCrowdOfRetries(t *testing.T, c *tenant) {
	c.derive(`{"disable_after":1000}`)
	h := c.listen(settings{}, func(w http.ResponseWriter, r request) {
		if r.attempt() == "1" {
			w.WriteHeader(http.StatusBadGateway)
		}
	})
	ids := numbered("evt", 100)
	c.call("POST /events", strings.ReplaceAll(strings.Join(each(ids, c.event), "\n"), fragileData, `"`+strings.Repeat("x", 16<<10)+`"`), nil)
	h.awaitDeliveries("delivered", len(ids))
	inAnyOrder(t, "requests", h.log(), append(firstAttempts(ids), each(ids, func(id string) string { return id + "/2" })...)...)
}

func eachProfileHasItsOwnLadder(t *testing.T, c *tenant) {
	attempts := map[*hook]int{}
	for _, want := range []struct {
		profile          string
		status, attempts int
	}{
		{"default", http.StatusRequestTimeout, 6},
		{"split", http.StatusFound, 6},
		{"inline", http.StatusTooManyRequests, 6},
		{"inline", http.StatusGone, 1},
		{"partner", http.StatusGone, 5},
		{"standard", http.StatusNotFound, 10},
	} {
		c.adopt(want.profile)
		attempts[c.listen(settings{Description: fmt.Sprint(want.profile, " with ", want.status)}, always(want.status))] = want.attempts
	}
	c.publish("evt")
	for h, want := range attempts {
		equal(t, h.Description+": attempts in history", h.awaitDeliveries("exhausted", 1)[0].AttemptCount, want)
		equal(t, h.Description+": requests", len(h.requests()), want)
		equal(t, h.Description+": active", h.state().IsActive, true)
	}
}
