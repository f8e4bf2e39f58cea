// Package stack runs all five stages in one process, for trying things out and for tests.
package stack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/deliverer"
	"github.com/hookflume/hookflume/internal/fanout"
	"github.com/hookflume/hookflume/internal/ingest"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/recorder"
	"github.com/hookflume/hookflume/internal/retrier"
	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/migrate"
)

// Names lists the stages in the order of the data path.
func Names() []string { return []string{"ingest", "fanout", "deliverer", "retrier", "recorder"} }

// Loopback is the value of HOOKFLUME_ALLOW_HOSTS that allows receivers on this machine.
const Loopback = "localhost,127.0.0.0/8,::1/128"

// Fresh gives the variables of a new installation on the named servers, with new keys and loopback receivers allowed.
func Fresh(brokers []string, postgresURL, clickHouseURL string) daemon.Variables {
	return daemon.Variables{
		"HOOKFLUME_KAFKA_BROKERS":  strings.Join(brokers, ","),
		"HOOKFLUME_POSTGRES_URL":   postgresURL,
		"HOOKFLUME_CLICKHOUSE_URL": clickHouseURL,
		"HOOKFLUME_TOPIC_PREFIX":   "hookflume",
		"HOOKFLUME_MASTER_KEY":     keyring.Generate(),
		"HOOKFLUME_ADMIN_KEY":      keyring.Generate(),
		"HOOKFLUME_ALLOW_HOSTS":    Loopback,
	}
}

// FreshOn is Fresh for local servers.
func FreshOn(running *servers.Servers) daemon.Variables {
	return Fresh(running.Kafka.Brokers(), running.Postgres.URL(), running.ClickHouse.URL())
}

// Migrate is `hookflume migrate` with these variables.
func Migrate(ctx context.Context, v daemon.Variables) error {
	settings, err := daemon.Parse[migrate.Settings](v)
	if err != nil {
		return err
	}
	return migrate.Run(ctx, settings, io.Discard)
}

// RunStage runs the named stage with these variables. Ingest serves on the listener, if there is one.
func RunStage(ctx context.Context, v daemon.Variables, rt *daemon.Runtime, listener net.Listener) error {
	switch rt.Name {
	case "ingest":
		return run(ctx, v, rt, func(ctx context.Context, s ingest.Settings, rt *daemon.Runtime) error {
			s.Listener = listener
			return ingest.Run(ctx, s, rt)
		})
	case "fanout":
		return run(ctx, v, rt, fanout.Run)
	case "deliverer":
		return run(ctx, v, rt, deliverer.Run)
	case "retrier":
		return run(ctx, v, rt, retrier.Run)
	case "recorder":
		return run(ctx, v, rt, recorder.Run)
	}
	return fmt.Errorf("there is no stage called %q", rt.Name)
}

func run[S any](ctx context.Context, v daemon.Variables, rt *daemon.Runtime, stage daemon.Stage[S]) error {
	flags, err := daemon.Parse[daemon.Flags[S]](v)
	if err == nil {
		err = rt.StartTracing(flags.Tracing)
	}
	if err == nil {
		defer rt.Tracer.Close()
		err = daemon.Stopped(ctx, stage(ctx, flags.Stage, rt))
	}
	if err != nil {
		return fmt.Errorf("%s: %w", rt.Name, err)
	}
	return nil
}

// Stack is a running set of stages.
type Stack struct {
	Runtimes []*daemon.Runtime
	stages   *errgroup.Group
	ended    <-chan struct{}
	stop     context.CancelFunc
}

// Start returns once the named stages are at work. If one of them fails, all stop.
func Start(ctx context.Context, v daemon.Variables, log zerolog.Logger, listener net.Listener, names ...string) (*Stack, error) {
	s := &Stack{}
	ctx, s.stop = context.WithCancel(ctx)
	s.stages, ctx = errgroup.WithContext(ctx)
	s.ended = ctx.Done()
	for _, name := range names {
		rt := daemon.NewRuntime(name, log)
		s.Runtimes = append(s.Runtimes, rt)
		s.stages.Go(func() error { return RunStage(ctx, v, rt, listener) })
	}
	for _, rt := range s.Runtimes {
		select {
		case <-rt.Started():
		case <-s.ended:
			if err := s.Stop(); err != nil {
				return nil, err
			}
			return nil, errors.Join(errors.New("stopped while starting"), ctx.Err())
		}
	}
	return s, nil
}

// Ending is closed when the stages begin to stop, because one failed or the context ended.
func (s *Stack) Ending() <-chan struct{} { return s.ended }

// Stop waits for the stages to stop cleanly, and returns the first failure.
func (s *Stack) Stop() error {
	s.stop()
	return s.stages.Wait()
}
