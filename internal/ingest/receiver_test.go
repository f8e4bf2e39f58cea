package ingest_test

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stripe/stripe-go/v85/webhook"
)

// receiver answers with the status that its path names, such as /500, and otherwise with 200.
type receiver struct {
	*httptest.Server
	connections atomic.Int32

	mu       sync.Mutex
	requests []answer
}

func newReceiver(t *testing.T) *receiver {
	r := &receiver{}
	r.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		r.mu.Lock()
		r.requests = append(r.requests, answer{t: t, header: request.Header, body: body})
		r.mu.Unlock()
		if status, err := strconv.Atoi(strings.TrimPrefix(request.URL.Path, "/")); err == nil {
			w.Header().Set("Location", "/")
			w.WriteHeader(status)
		}
	}))
	r.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			r.connections.Add(1)
		}
	}
	r.Start()
	t.Cleanup(r.Close)
	return r
}

// endpoint returns the body of a request with the receiver's URL and any further fields.
func (r *receiver) endpoint(path string, fields ...string) string {
	return "{" + strings.Join(append(fields, `"url":"`+r.URL+path+`"`), ",") + "}"
}

func (r *receiver) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.requests)
}

func (r *receiver) last() answer {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.requests[len(r.requests)-1]
}

// signedWith asks Stripe's library, which shares no code with the sender.
func (a answer) signedWith(secret string) bool {
	return webhook.ValidatePayload(a.body, a.header.Get("X-Hookflume-Signature"), secret) == nil
}
