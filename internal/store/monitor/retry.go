package monitor

import (
	"context"
	"errors"
	"time"
)

// Server names something that a stage depends on.
type Server string

// The servers.
const (
	Kafka      Server = "kafka"
	Postgres   Server = "postgres"
	ClickHouse Server = "clickhouse"
)

type permanentError struct{ error }

func (e permanentError) Unwrap() error { return e.error }

// Permanent marks an error that waiting will not fix, so that Retry returns it.
func Permanent(err error) error { return permanentError{err} }

// Retry rides out an outage: it calls step until that succeeds or fails permanently, or ctx ends.
// A long outage is logged every ten seconds.
func (m *Monitor) Retry(ctx context.Context, server Server, doing string, step func(context.Context) error) error {
	var logged time.Time
	for pause := 50 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := step(ctx)
		switch {
		case err == nil:
			if !logged.IsZero() {
				m.Log.Info().Str("server", string(server)).Msg("can " + doing + " again")
			}
			return nil
		case errors.As(err, new(permanentError)):
			return err
		case ctx.Err() != nil:
			return ctx.Err()
		}
		m.CountFailure(server)
		if time.Since(logged) > 10*time.Second {
			logged = time.Now()
			m.Log.Warn().Err(err).Str("server", string(server)).Msg("cannot " + doing + "; trying again")
		}
		if !Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
}

// CountFailure counts a failed call to a server.
func (m *Monitor) CountFailure(server Server) { m.failures.WithLabelValues(string(server)).Inc() }

// Sleep reports whether d passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// Outlive returns a context that ends a grace after ctx does, for work that a stopping stage should finish.
func Outlive(ctx context.Context, grace time.Duration) (context.Context, context.CancelFunc) {
	longer, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() {
		Sleep(longer, grace)
		cancel()
	})
	return longer, func() {
		stop()
		cancel()
	}
}
