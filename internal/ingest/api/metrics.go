package api

import (
	"cmp"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hookflume/hookflume/internal/daemon"
)

// measured counts and times requests by the pattern that served them, which no user can choose.
func measured(rt *daemon.Runtime, mux *http.ServeMux) http.Handler {
	requests := rt.Metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "hookflume_http_requests_total", Help: "Requests that ingest has answered.",
	}, []string{"route", "code"})
	seconds := rt.Metrics.NewHistogramVec(prometheus.HistogramOpts{
		Name: "hookflume_http_request_seconds", Help: "Time from a request's headers to the end of its answer.",
		Buckets: []float64{.001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30},
	}, []string{"route"})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		began, answer := time.Now(), &statusRecorder{ResponseWriter: w}
		mux.ServeHTTP(answer, r)
		route := r.Pattern
		if route == "" || route == anyPath {
			route = "unknown"
		}
		requests.WithLabelValues(route, strconv.Itoa(cmp.Or(answer.status, http.StatusOK))).Inc()
		seconds.WithLabelValues(route).Observe(time.Since(began).Seconds())
	})
}

type statusRecorder struct {
	http.ResponseWriter
	status int
}

func (s *statusRecorder) WriteHeader(status int) {
	s.status = status
	s.ResponseWriter.WriteHeader(status)
}

func (s *statusRecorder) Unwrap() http.ResponseWriter { return s.ResponseWriter }
