package e2e_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stripe/stripe-go/v85/webhook"

	"github.com/hookflume/hookflume/examples/verify/verifytest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// request is what a receiver got.
type request struct {
	// number counts the receiver's requests from 1.
	number int
	at     time.Time
	path   string
	header http.Header
	body   []byte
	// captured is for the example verifiers.
	captured []byte
	// event is the body in the profiles default and partner.
	event struct {
		ID, Type string
		Data     json.RawMessage
	}
}

func (r request) eventID() string    { return r.event.ID }
func (r request) attempt() string    { return r.header.Get("X-Hookflume-Attempt") }
func (r request) deliveryID() string { return r.header.Get("X-Hookflume-Delivery-Id") }

// String is the event's ID and the attempt, such as evt/2.
func (r request) String() string { return r.eventID() + "/" + r.attempt() }

func (r request) stripeAccepts(secret string) bool {
	return webhook.ValidatePayload(r.body, r.header.Get("X-Hookflume-Signature"), secret) == nil
}

// answer is how a receiver answers everything but pings.
type answer func(http.ResponseWriter, request)

func always(status int) answer {
	return func(w http.ResponseWriter, _ request) { w.WriteHeader(status) }
}

var accept = always(http.StatusOK)

func failOnce(w http.ResponseWriter, r request) {
	if r.number == 1 {
		w.WriteHeader(http.StatusInternalServerError)
	}
}

// failUntil answers 500 until mended is set.
func failUntil(mended *atomic.Bool) answer {
	return func(w http.ResponseWriter, _ request) {
		if !mended.Load() {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}
}

// hold returns a function that blocks until release is called or the test ends.
func hold(t *testing.T) (wait, release func()) {
	released := make(chan struct{})
	return func() {
		select {
		case <-released:
		case <-t.Context().Done():
		}
	}, sync.OnceFunc(func() { close(released) })
}

// receiver is a server on loopback that keeps what it gets.
type receiver struct {
	t           *testing.T
	server      *httptest.Server
	answer      answer
	connections atomic.Int64

	mu             sync.Mutex
	pings, got     []request
	open, mostOpen int
}

func newReceiver(t *testing.T, a answer) *receiver {
	r := unstartedReceiver(t, a)
	r.server.Start()
	return r
}

func unstartedReceiver(t *testing.T, a answer) *receiver {
	r := &receiver{t: t, answer: a}
	r.server = httptest.NewUnstartedServer(r)
	r.server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			r.connections.Add(1)
		}
	}
	t.Cleanup(r.server.Close)
	return r
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, incoming *http.Request) {
	got := request{at: time.Now(), path: incoming.URL.Path, header: incoming.Header}
	var err error
	if got.captured, err = verifytest.Capture(incoming); err == nil {
		got.body, err = io.ReadAll(incoming.Body)
	}
	if err != nil {
		panic(http.ErrAbortHandler) // the sender has gone
	}
	_ = json.Unmarshal(got.body, &got.event) // other profiles have other bodies

	r.mu.Lock()
	if bytes.Contains(got.body, []byte("challenge")) {
		r.pings = append(r.pings, got)
		r.mu.Unlock()
		return
	}
	got.number = len(r.got) + 1
	r.got = append(r.got, got)
	r.open++
	r.mostOpen = max(r.mostOpen, r.open)
	r.mu.Unlock()

	r.answer(w, got)

	r.mu.Lock()
	defer r.mu.Unlock()
	r.open--
}

func (r *receiver) requests() []request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clip(r.got)
}

func (r *receiver) firstPing() request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.pings[0]
}

func (r *receiver) peak() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.mostOpen
}

// log lists each request as its event's ID and its attempt.
func (r *receiver) log() []string { return each(r.requests(), request.String) }

func (r *receiver) eventIDs() []string { return each(r.requests(), request.eventID) }

// await waits for at least count requests, and returns all.
func (r *receiver) await(count int) []request {
	r.t.Helper()
	testenv.Eventually(r.t, fmt.Sprintf("%d requests", count), func() bool { return len(r.requests()) >= count })
	return r.requests()
}

// awaitOne returns the first request that fits.
func (r *receiver) awaitOne(what string, fits func(request) bool) request {
	r.t.Helper()
	var index int
	testenv.Eventually(r.t, what, func() bool {
		index = slices.IndexFunc(r.requests(), fits)
		return index >= 0
	})
	return r.requests()[index]
}

func (r *receiver) awaitEvent(id string) request {
	r.t.Helper()
	return r.awaitOne("the event "+id, func(got request) bool { return got.eventID() == id })
}

func notBefore(t *testing.T, r request, due time.Time) {
	t.Helper()
	if r.at.Before(due) {
		t.Errorf("request %d (%s) came %s early", r.number, r, due.Sub(r.at))
	}
}
