package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/daemon/tracing"
)

// Runtime is a running stage's link to its operator.
type Runtime struct {
	Name string
	Log  zerolog.Logger
	// Registerer adds the stage's name as a label, and Metrics makes metrics in it.
	Registerer prometheus.Registerer
	Metrics    promauto.Factory
	// Tracer is nil, and does nothing, unless StartTracing has been given a collector.
	Tracer *tracing.Tracer

	registry *prometheus.Registry
	failures *prometheus.CounterVec

	started     chan struct{}
	markStarted func()

	mu     sync.Mutex
	checks map[string]func(context.Context) error
}

// NewRuntime makes the runtime of the named stage.
func NewRuntime(name string, log zerolog.Logger) *Runtime {
	rt := &Runtime{
		Name:     name,
		Log:      log.With().Str("stage", name).Logger(),
		registry: prometheus.NewRegistry(),
		started:  make(chan struct{}),
		checks:   map[string]func(context.Context) error{},
	}
	rt.markStarted = sync.OnceFunc(func() {
		rt.Log.Info().Str("version", Version()).Msg("ready")
		close(rt.started)
	})
	rt.Registerer = prometheus.WrapRegistererWith(prometheus.Labels{"stage": name}, rt.registry)
	rt.Metrics = promauto.With(rt.Registerer)
	rt.Metrics.NewGauge(prometheus.GaugeOpts{
		Name: "hookflume_build_info", Help: "Always 1; the label names the release.",
		ConstLabels: prometheus.Labels{"version": Version()},
	}).Set(1)
	rt.failures = rt.Metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "hookflume_server_errors_total", Help: "Calls to Kafka, Postgres or ClickHouse that failed and will be made again.",
	}, []string{"server"})
	for _, server := range []Server{Kafka, Postgres, ClickHouse} {
		rt.failures.WithLabelValues(string(server))
	}
	return rt
}

// StartTracing must come before the stage starts. Close the Tracer after it has stopped.
func (rt *Runtime) StartTracing(s tracing.Settings) (err error) {
	rt.Tracer, err = tracing.New(s, rt.Name, Version(), rt.Log)
	return err
}

// MarkStarted says that the stage has begun its work.
func (rt *Runtime) MarkStarted() { rt.markStarted() }

// Started is closed by MarkStarted.
func (rt *Runtime) Started() <-chan struct{} { return rt.started }

// Needs makes /readyz fail while the check does. It is for what the stage cannot work without.
func (rt *Runtime) Needs(server Server, check func(context.Context) error) {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	rt.checks[string(server)] = check
}

func (rt *Runtime) ready(ctx context.Context) error {
	select {
	case <-rt.started:
	default:
		return fmt.Errorf("%s is starting", rt.Name)
	}
	rt.mu.Lock()
	checks := maps.Clone(rt.checks)
	rt.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	var errs []error
	for server, check := range checks {
		if err := check(ctx); err != nil {
			errs = append(errs, fmt.Errorf("%s: %s: %w", rt.Name, server, err))
		}
	}
	return errors.Join(errs...)
}
