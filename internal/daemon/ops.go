package daemon

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/pprof"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// WithOps serves the metrics and health of the given stages for as long as work runs.
func WithOps(s Settings, stages []*Runtime, work func() error) error {
	listener, err := net.Listen("tcp", s.OpsListen)
	if err != nil {
		return fmt.Errorf("cannot serve metrics and health checks; choose another --ops-listen: %w", err)
	}
	stages[0].Log.Info().Str("address", listener.Addr().String()).Msg("serving /metrics, /healthz and /readyz")
	server := &http.Server{
		Handler:           opsHandler(s, stages),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // it ends only by Close
	defer serving.Wait()
	defer server.Close()
	return work()
}

func opsHandler(s Settings, stages []*Runtime) http.Handler {
	process := prometheus.NewRegistry()
	process.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	gatherers := prometheus.Gatherers{process}
	for _, rt := range stages {
		gatherers = append(gatherers, rt.Gatherer())
	}

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(gatherers, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		var errs []error
		for _, rt := range stages {
			errs = append(errs, rt.Ready(r.Context()))
		}
		if err := errors.Join(errs...); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	if s.Pprof {
		mux.HandleFunc("/debug/pprof/", pprof.Index)
		mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	}
	return mux
}
