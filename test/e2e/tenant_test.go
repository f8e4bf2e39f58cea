package e2e_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// fragileData changes if anything decodes it and encodes it again.
const fragileData = `{"z":1,"a":9007199254740993,"f":1.10,"h":"<&>"}`

// tenant uses the API as one tenant, and fails its test on any error.
type tenant struct {
	*pipeline
	t    *testing.T
	name string
}

func (p *pipeline) tenant(t *testing.T, name string) *tenant { return &tenant{p, t, name} }

// call takes a route such as "GET /webhooks".
func (c *tenant) call(route string, body, out any) {
	c.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	must(c.t, c.Admin.For(c.name).Call(c.t.Context(), method, path, body, out))
}

// derive gives the tenant's new endpoints a profile of their own.
func (c *tenant) derive(spec string) {
	c.t.Helper()
	name := strings.TrimPrefix(c.name, "_") + "-profile"
	c.call("PUT /profiles/"+name, spec, nil)
	c.adopt(name)
}

func (c *tenant) adopt(profile string) {
	c.t.Helper()
	c.call("PUT /tenants/"+c.name, map[string]string{"profile": profile}, nil)
}

func (c *tenant) event(id string) string {
	return fmt.Sprintf(`{"tenant":%q,"type":"upload.completed","id":%q,"data":%s}`, c.name, id, fragileData)
}

func (c *tenant) publish(ids ...string) {
	c.t.Helper()
	c.call("POST /events", strings.Join(each(ids, c.event), "\n"), nil)
}

func numbered(prefix string, count int) (ids []string) {
	for i := range count {
		ids = append(ids, prefix+strconv.Itoa(i))
	}
	return ids
}

type settings = apiclient.NewEndpoint

// hook is an endpoint as it was created, with its receiver.
type hook struct {
	apiclient.Endpoint
	*receiver
	owner *tenant
}

func (c *tenant) listen(s settings, a answer) *hook {
	c.t.Helper()
	return c.register(s, newReceiver(c.t, a))
}

func (c *tenant) register(s settings, r *receiver) *hook {
	c.t.Helper()
	h := &hook{receiver: r, owner: c}
	s.URL = cmp.Or(s.URL, r.server.URL)
	if s.Events == nil {
		s.Events = []string{"*"} // whatever another test puts in the catalogue
	}
	c.call("POST /webhooks", s, &h.Endpoint)
	return h
}

func (h *hook) patch(body string) {
	h.t.Helper()
	h.owner.call("PATCH /webhooks/"+h.ID, body, nil)
}

func (h *hook) state() (e apiclient.Endpoint) {
	h.t.Helper()
	h.owner.call("GET /webhooks/"+h.ID, nil, &e)
	return e
}

func (h *hook) awaitState(what string, holds func(apiclient.Endpoint) bool) (e apiclient.Endpoint) {
	h.t.Helper()
	poll(h.t, "the endpoint to be "+what, func() bool {
		e = h.state()
		return holds(e)
	})
	return e
}

func (h *hook) awaitDisabled() apiclient.Endpoint {
	h.t.Helper()
	return h.awaitState("disabled", func(e apiclient.Endpoint) bool { return !e.IsActive })
}

// requeue posts to redeliver or replay, and returns how many were queued.
func (h *hook) requeue(route, body string) int {
	h.t.Helper()
	var answer struct{ Queued int }
	h.owner.call("POST /webhooks/"+h.ID+"/"+route, body, &answer)
	return answer.Queued
}

func (h *hook) replayAll() int {
	h.t.Helper()
	return h.requeue("replay", `{"since":"2020-01-01T00:00:00Z"}`)
}

func (h *hook) rotate(grace string) (secret string) {
	h.t.Helper()
	var answer struct{ Secret string }
	h.owner.call("POST /webhooks/"+h.ID+"/rotate-secret", map[string]string{"grace": grace}, &answer)
	return answer.Secret
}

type delivery struct {
	ID                 string
	EventID            string `json:"event_id"`
	Status             string
	AttemptCount       int       `json:"attempt_count"`
	NextRetryAt        time.Time `json:"next_retry_at"`
	LastAttemptAt      time.Time `json:"last_attempt_at"`
	DeliveredAt        time.Time `json:"delivered_at"`
	LastResponseStatus int       `json:"last_response_status"`
	LastError          string    `json:"last_error"`
	Payload            json.RawMessage
}

// awaitDeliveries waits until history shows count deliveries with the status, and returns them newest first.
func (h *hook) awaitDeliveries(status string, count int) (found []delivery) {
	h.t.Helper()
	poll(h.t, fmt.Sprintf("%d deliveries to be %s", count, status), func() bool {
		found = nil
		h.owner.call("GET /webhooks/"+h.ID+"/deliveries?limit=100&status="+status, nil, &found)
		return len(found) == count
	})
	return found
}

// awaitRetry waits until history shows that the endpoint's only delivery has failed and will be tried again.
func (h *hook) awaitRetry() (d delivery) {
	h.t.Helper()
	poll(h.t, "a retry to be waiting", func() bool {
		d = h.awaitDeliveries("pending", 1)[0]
		return d.AttemptCount > 0
	})
	return d
}

type attempt struct {
	Attempt      int
	StatusCode   int `json:"status_code"`
	Outcome      string
	ErrorKind    string `json:"error_kind"`
	ResponseBody string `json:"response_body"`
}

func (a attempt) String() string {
	return strings.TrimSpace(fmt.Sprintf("%d %d %s %s", a.Attempt, a.StatusCode, a.Outcome, a.ErrorKind))
}

// awaitAttempts waits until history has at least count attempts of the delivery, and returns them newest first.
func (c *tenant) awaitAttempts(d delivery, count int) (found []attempt) {
	c.t.Helper()
	poll(c.t, fmt.Sprintf("%d attempts in history", count), func() bool {
		found = nil
		c.call(http.MethodGet+" /deliveries/"+d.ID+"/attempts?limit=100", nil, &found)
		return len(found) >= count
	})
	return found
}

// poll is Eventually for a condition that costs a server some work.
func poll(t *testing.T, what string, holds func() bool) {
	t.Helper()
	pace := time.NewTicker(250 * time.Millisecond)
	defer pace.Stop()
	testenv.Eventually(t, what, func() bool {
		if holds() {
			return true
		}
		<-pace.C
		return false
	})
}
