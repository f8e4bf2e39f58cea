// Package monitor is what a stage and its stores report to: a log, metrics and readiness checks. It also rides out the
// outages of servers. It knows nothing of flags, signals or how a program exits.
package monitor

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
)

// Monitor belongs to one running stage.
type Monitor struct {
	Name string
	Log  zerolog.Logger
	// Registerer adds the stage's name as a label, and Metrics makes metrics in it.
	Registerer prometheus.Registerer
	Metrics    promauto.Factory

	registry *ledger
	failures *prometheus.CounterVec

	started     chan struct{}
	markStarted func()

	mu     sync.Mutex
	checks map[string]func(context.Context) error
}

// New makes the monitor of the named stage.
func New(name, version string, log zerolog.Logger) *Monitor {
	m := &Monitor{
		Name:     name,
		Log:      log.With().Str("stage", name).Logger(),
		registry: &ledger{Registry: prometheus.NewRegistry()},
		started:  make(chan struct{}),
		checks:   map[string]func(context.Context) error{},
	}
	m.markStarted = sync.OnceFunc(func() {
		m.Log.Info().Str("version", version).Msg("ready")
		close(m.started)
	})
	m.Registerer = prometheus.WrapRegistererWith(prometheus.Labels{"stage": name}, m.registry)
	m.Metrics = promauto.With(m.Registerer)
	m.failures = m.Metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "hookflume_server_errors_total", Help: "Calls to Kafka, Postgres or ClickHouse that failed and will be retried.",
	}, []string{"server"})
	for _, server := range []Server{Kafka, Postgres, ClickHouse} {
		m.failures.WithLabelValues(string(server))
	}
	return m
}

// MarkStarted says that the stage has begun its work.
func (m *Monitor) MarkStarted() { m.markStarted() }

// Started is closed by MarkStarted.
func (m *Monitor) Started() <-chan struct{} { return m.started }

// Needs makes /readyz fail while the check does. It is for what the stage cannot work without.
func (m *Monitor) Needs(server Server, check func(context.Context) error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.checks[string(server)] = check
}

// Gatherer gives the stage's metrics.
func (m *Monitor) Gatherer() prometheus.Gatherer { return m.registry }

// Ready says why the stage cannot work now, if it cannot.
func (m *Monitor) Ready(ctx context.Context) error {
	select {
	case <-m.started:
	default:
		return fmt.Errorf("%s is starting", m.Name)
	}
	m.mu.Lock()
	checks := maps.Clone(m.checks)
	m.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	var errs []error
	for server, check := range checks {
		if err := check(ctx); err != nil {
			errs = append(errs, fmt.Errorf("%s: %s: %w", m.Name, server, err))
		}
	}
	return errors.Join(errs...)
}
