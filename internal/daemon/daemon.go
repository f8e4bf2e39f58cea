// Package daemon is what every stage has around its work: flags, signals, logs, metrics and health checks.
package daemon

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"
	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/daemon/tracing"
)

// Settings are common to all stages.
type Settings struct {
	OpsListen string `default:"127.0.0.1:0" help:"Address for /metrics, /healthz and /readyz. Port 0 picks a free one and logs it."`
	Pprof     bool   `help:"Serve /debug/pprof on the ops address too."`
	LogLevel  string `default:"info" enum:"debug,info,warn,error" help:"One of debug, info, warn and error. At debug there is a line for every attempt."`
}

// Stage runs until its context ends, and returns nil after a clean stop.
type Stage[S any] func(context.Context, S, *Runtime) error

// Flags is the command line of a stage whose own settings are S.
type Flags[S any] struct {
	Stage   S                `embed:""`
	Daemon  Settings         `embed:""`
	Tracing tracing.Settings `embed:""`
	Version kong.VersionFlag `env:"-" help:"Print the version and exit."`
}

// Main is the whole of a stage's main function.
func Main[S any](name, description string, stage Stage[S]) {
	var flags Flags[S]
	kong.Parse(&flags, FlagOptions(name, description)...)

	keepHeapFloor()
	zerolog.TimeFieldFormat = "2006-01-02T15:04:05.000Z07:00"
	level, _ := zerolog.ParseLevel(flags.Daemon.LogLevel) // kong has checked it
	rt := NewRuntime(name, zerolog.New(os.Stderr).Level(level).With().Timestamp().Logger())

	ctx := UntilSignal()
	err := WithOps(flags.Daemon, []*Runtime{rt}, func() error {
		if err := rt.StartTracing(flags.Tracing); err != nil {
			return err
		}
		defer rt.Tracer.Close()
		return Stopped(ctx, stage(ctx, flags.Stage, rt))
	})
	if err != nil {
		rt.Log.Error().Msg(err.Error())
		os.Exit(1)
	}
	rt.Log.Info().Msg("stopped")
}

// UntilSignal returns a context that ends at the first SIGINT or SIGTERM. A second one ends the process.
func UntilSignal() context.Context {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx
}
