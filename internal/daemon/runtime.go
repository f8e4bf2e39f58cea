package daemon

import (
	"context"
	"errors"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/daemon/tracing"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

// Runtime is a running stage's link to its operator.
type Runtime struct {
	*monitor.Monitor
	// Tracer is nil, and does nothing, unless StartTracing has been given a collector.
	Tracer *tracing.Tracer
}

// NewRuntime makes the runtime of the named stage.
func NewRuntime(name string, log zerolog.Logger) *Runtime {
	rt := &Runtime{Monitor: monitor.New(name, Version(), log)}
	rt.Metrics.NewGauge(prometheus.GaugeOpts{
		Name: "hookflume_build_info", Help: "Always 1; the label names the release.",
		ConstLabels: prometheus.Labels{"version": Version()},
	}).Set(1)
	return rt
}

// StartTracing must come before the stage starts. Close the Tracer after it has stopped.
func (rt *Runtime) StartTracing(s tracing.Settings) (err error) {
	rt.Tracer, err = tracing.New(s, rt.Name, Version(), rt.Log)
	return err
}

// Stopped turns the error of a stage that was asked to stop into a clean stop.
func Stopped(ctx context.Context, err error) error {
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}
