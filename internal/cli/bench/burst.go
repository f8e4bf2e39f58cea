package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/webhook/share"
)

const (
	burstPublishers = 4
	largePayload    = 100 << 10
)

// surge is one way in which a burst comes.
type surge struct {
	tenants, fanOut int
	// prepare does what must come before the clock starts, and release lets the burst go.
	prepare, release func(context.Context, *ledger) error
}

func (r *rig) surge(kind string) surge {
	s := surge{tenants: 1, fanOut: 10, release: r.publishBurst}
	switch kind {
	case "fan-out":
		s.fanOut = 2000
	case "tenants":
		s.tenants = 100
	case "replay":
		s.prepare, s.release = r.publishUnseen, r.replay
	case "retries":
		s.prepare, s.release = r.pileUpRetries, r.startRetriers
	}
	return s
}

// burst measures each kind of burst alone, and beside the healthy tenants' steady traffic.
func (r *rig) burst(ctx context.Context) error {
	if err := r.warmUp(ctx); err != nil {
		return err
	}
	if r.Workload.Rate > 0 {
		r.say("measuring the quiet tenants' latency with no burst")
		_, err := r.latency(ctx, r.WarmUp/2)
		if err == nil {
			r.report.Latency, err = r.latency(ctx, r.Duration/3)
		}
		if err != nil {
			return err
		}
	}
	for _, kind := range r.Sharing.BurstKinds {
		result, err := r.burstOf(ctx, kind)
		if err != nil {
			return fmt.Errorf("the burst of kind %s: %w", kind, err)
		}
		r.report.Bursts = append(r.report.Bursts, result)
		r.say("%s", result)
	}
	r.report.PeakMB = r.peakMB()
	return nil
}

func (r *rig) burstOf(ctx context.Context, kind string) (result Burst, err error) {
	s := r.surge(kind)
	a := r.newAudience(kind, s.tenants, s.fanOut)
	switch kind {
	case "payload":
		a.payloads = makePayloads(largePayload)
	case "kafka":
		a.kafkaKey = r.healthy.tenant(0)
	case "retries":
		a.profile = `{"disable_after": 10000}`
	}
	if err := r.register(ctx, a); err != nil {
		return result, err
	}
	result.Kind = kind
	if r.Workload.Rate == 0 {
		result.AlonePerSecond, _, err = r.runBurst(ctx, a, s, 0)
		return result, err
	}
	// The burst alone comes both before and after, since the servers slow down as they fill.
	before, _, err := r.runBurst(ctx, a, s, 0)
	if err != nil {
		return result, err
	}
	var quiet *ledger
	if result.PerSecond, quiet, err = r.runBurst(ctx, a, s, r.Workload.Rate); err != nil {
		return result, err
	}
	result.Quiet, result.WorstSecond = quiet.latency(), quiet.worstSecond()
	after, _, err := r.runBurst(ctx, a, s, 0)
	result.AlonePerSecond = math.Round(2 / (1/before + 1/after))
	return result, err
}

// runBurst returns the burst's deliveries a second, and the round of the quiet tenants, which lasts just as long.
func (r *rig) runBurst(ctx context.Context, a *audience, s surge, quietRate int) (perSecond float64, quiet *ledger, err error) {
	l := a.newRound(false)
	if s.prepare != nil {
		if err := s.prepare(ctx, l); err != nil {
			return 0, nil, err
		}
	}
	before, began := l.received.Load(), time.Since(l.began)
	quiet = r.healthy.newRound(true)
	err = r.beside(ctx, quiet, quietRate, func(ctx context.Context) error {
		if err := s.release(ctx, l); err != nil {
			return err
		}
		return r.settle(ctx, l)
	})
	if err == nil {
		_, err = r.awaitHistory(ctx, l) // or the recorder's catching up would weigh on the next burst
	}
	return math.Round(float64(l.received.Load()-before) / (l.elapsed() - began).Seconds()), quiet, err
}

// beside publishes a round at a steady rate for as long as work takes, and then waits for its deliveries.
func (r *rig) beside(ctx context.Context, l *ledger, rate int, work func(context.Context) error) error {
	if rate == 0 {
		return work(ctx)
	}
	done := make(chan struct{})
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error { return r.paceUntil(groupCtx, l, rate, math.MaxInt64, done) })
	group.Go(func() error {
		defer close(done)
		return work(groupCtx)
	})
	if err := group.Wait(); err != nil {
		return err
	}
	return r.settle(ctx, l)
}

// publishBurst publishes as fast as the events are accepted. A burst of large payloads has fewer, for the same work.
func (r *rig) publishBurst(ctx context.Context, l *ledger) error {
	a := l.audience
	events, batch := max(r.Sharing.Burst/a.fanOut/share.Cost(len(a.payloads[0])), 1), max(min(100, (1<<20)/len(a.payloads[0])), 1)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(burstPublishers)
	for left := events; left > 0 && ctx.Err() == nil; left -= batch {
		group.Go(func() error { return r.publish(ctx, l, min(left, batch)) })
	}
	return group.Wait()
}

// eachEndpoint calls a route of all the audience's endpoints, as many at once as ingest runs recoveries for one tenant.
func (r *rig) eachEndpoint(ctx context.Context, a *audience, method, path, body string) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	for i, e := range a.endpoints {
		group.Go(func() error {
			api := r.api.For(a.tenant(i / a.fanOut))
			api.HTTP = nil // a replay may outlast the usual time-out
			return api.Call(ctx, method, "/webhooks/"+e.ID+path, body, nil)
		})
	}
	return group.Wait()
}

// publishUnseen puts the burst's events in history while its endpoints are disabled.
func (r *rig) publishUnseen(ctx context.Context, l *ledger) error {
	before, err := r.history.Counts(ctx)
	if err != nil {
		return err
	}
	if err := r.eachEndpoint(ctx, l.audience, http.MethodPatch, "", `{"is_active": false}`); err != nil {
		return err
	}
	if err := r.publishBurst(ctx, l); err != nil {
		return err
	}
	err = r.await(ctx, "events are in history", l.events.Load(), time.Second, func() (int64, error) {
		now, err := r.history.Counts(ctx)
		return now.Events - before.Events, err
	})
	return errors.Join(err, r.eachEndpoint(ctx, l.audience, http.MethodPatch, "", `{"is_active": true}`))
}

func (r *rig) replay(ctx context.Context, l *ledger) error {
	since := l.began.Truncate(time.Millisecond).Format(time.RFC3339Nano)
	return r.eachEndpoint(ctx, l.audience, http.MethodPost, "/replay", fmt.Sprintf(`{"since": %q}`, since))
}

// pileUpRetries fails nearly every first attempt while no retrier runs. The few that succeed keep the endpoints healthy.
func (r *rig) pileUpRetries(ctx context.Context, l *ledger) error {
	if err := r.stop("retrier"); err != nil {
		return err
	}
	l.audience.behaviour.Store(&behaviour{failPercent: 99})
	if err := r.publishBurst(ctx, l); err != nil {
		return err
	}
	return r.await(ctx, "first attempts were made", l.expected(), tick, func() (int64, error) { return l.received.Load() + l.failed.Load(), nil })
}

func (r *rig) startRetriers(ctx context.Context, _ *ledger) error { return r.start(ctx, "retrier") }
