package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"
)

func (r *rig) throughput(ctx context.Context) error {
	// The bare loop runs before and after, and keeps the better figure: a server may still be busy during either.
	runBare := func() error {
		r.say("running the bare HTTP loop")
		rate, err := r.bare(ctx, r.Duration/3)
		r.report.BarePerSecond = max(r.report.BarePerSecond, math.Round(rate))
		return err
	}
	if err := runBare(); err != nil {
		return err
	}
	if err := r.warmUp(ctx); err != nil {
		return err
	}
	topErr := r.topRate(ctx)
	if topErr != nil && !errors.Is(topErr, errHistoryLate) {
		return topErr
	}
	if err := runBare(); err != nil {
		return err
	}
	r.report.Ratio = round(r.report.DeliveriesPerSecond / r.report.BarePerSecond)
	if r.Workload.Rate == 0 {
		return topErr
	}
	r.say("measuring latency at %d deliveries a second", r.Workload.Rate)
	_, err := r.latency(ctx, r.WarmUp/2) // small requests take other paths through the broker than large ones
	if err == nil {
		r.report.Latency, err = r.latency(ctx, r.Duration)
	}
	return errors.Join(topErr, err)
}

func (r *rig) warmUp(ctx context.Context) error {
	r.say("warming up for %s", r.WarmUp)
	l := r.healthy.newRound(false)
	if err := r.flood(ctx, l, r.WarmUp); err != nil {
		return err
	}
	if err := r.settle(ctx, l); err != nil {
		return err
	}
	_, err := r.awaitHistory(ctx, l)
	return err
}

func (r *rig) topRate(ctx context.Context) error {
	r.say("measuring the top rate for %s", r.Duration)
	profiled := r.profile(ctx)
	before, l := r.cpuSeconds(), r.healthy.newRound(false)
	if err := r.flood(ctx, l, r.Duration); err != nil {
		return err
	}
	err := r.settle(ctx, l)
	r.report.Deliveries, r.report.DeliveriesPerSecond = l.received.Load(), math.Round(l.rate())
	if err != nil {
		return err
	}
	r.report.CPUPerThousand = r.cpuSeconds().since(before, 1e6/float64(r.report.Deliveries))
	delay, err := r.awaitHistory(ctx, l)
	if err := errors.Join(err, profiled(), r.measureStorage(ctx)); err != nil {
		return err
	}
	r.report.HistorySeconds, r.report.PeakMB = round(delay.Seconds()), r.peakMB()
	r.say("%d deliveries at %.0f a second", r.report.Deliveries, r.report.DeliveriesPerSecond)
	if delay > historyLimit {
		return fmt.Errorf("%w: complete %.1f s after the last receipt, and the limit is %s", errHistoryLate, delay.Seconds(), historyLimit)
	}
	return nil
}

func (r *rig) latency(ctx context.Context, duration time.Duration) (Latency, error) {
	l := r.healthy.newRound(true)
	if err := r.pace(ctx, l, r.Workload.Rate, duration); err != nil {
		return Latency{}, err
	}
	err := r.settle(ctx, l)
	return l.latency(), err
}

func (r *rig) measureStorage(ctx context.Context) error {
	usage, err := r.history.DiskUsage(ctx)
	if err != nil {
		return err
	}
	counts, err := r.history.Counts(ctx)
	if err != nil {
		return err
	}
	r.report.BytesPerAttempt = math.Round(float64(usage.Deliveries) / float64(max(1, counts.Attempts)))
	r.report.BytesPerEvent = math.Round(float64(usage.Events) / float64(max(1, counts.Events)))
	return nil
}
