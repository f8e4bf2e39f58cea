package sample

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net/http"
	"path"
	"time"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// The receivers. The last part of a URL's path picks one.
const (
	healthy = "healthy"
	flaky   = "flaky"
	slow    = "slow"
	dead    = "dead"
	gone    = "gone"
)

// receive lets every ping pass, or the broken receivers could not be added.
func receive(w http.ResponseWriter, r *http.Request) {
	start, _ := io.ReadAll(io.LimitReader(r.Body, 4<<10)) // a request that was cut short is answered like any other
	status, answer, pause := http.StatusOK, `{"received":true}`, 10*time.Millisecond+rand.N(50*time.Millisecond)
	if !bytes.Contains(start, []byte("webhook.ping")) {
		switch path.Base(r.URL.Path) {
		case flaky:
			if rand.IntN(5) == 0 {
				status, answer = http.StatusInternalServerError, `{"error":"deadlock detected, try again"}`
			}
		case slow:
			pause = time.Second + rand.N(2*time.Second)
		case dead:
			status, answer = http.StatusServiceUnavailable, `{"error":"no healthy upstream"}`
		case gone:
			status, answer = http.StatusGone, `{"error":"this service was shut down"}`
		}
	}
	monitor.Sleep(r.Context(), pause)
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, answer) // the sender has gone
}
