package bench

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/sync/errgroup"
)

// pileRate is how fast deliveries are piled up for the troubled endpoints.
const pileRate = 10_000

// isolation measures the healthy endpoints' latency while others are sent the same traffic throughout, and at first
// answer it at once. Endpoints are spread over the partitions by their random IDs, so the two kinds share them.
func (r *rig) isolation(ctx context.Context) error {
	t := r.Trouble
	troubled, err := r.addTroubled(ctx)
	if err != nil {
		return err
	}
	if err := r.warmUp(ctx); err != nil {
		return err
	}
	beside := func(rate int, duration time.Duration) (latency Latency, err error) {
		group, ctx := errgroup.WithContext(ctx)
		group.Go(func() error { return r.pace(ctx, troubled.newRound(false), rate, duration) })
		group.Go(func() (err error) {
			latency, err = r.latency(ctx, duration)
			return err
		})
		err = group.Wait()
		return latency, err
	}

	result := &Isolation{}
	r.report.Isolation = result
	r.say("measuring latency while every receiver answers")
	_, err = beside(t.TroubledRate, r.WarmUp)
	if err == nil {
		result.Calm, err = beside(t.TroubledRate, r.Duration)
	}
	if err != nil {
		return err
	}
	r.say("measuring latency as %d endpoints go bad", t.Troubled)
	troubled.behaviour.Store(&behaviour{delay: cmp.Or(t.TroubledDelay, never)})
	if result.Onset, err = beside(t.TroubledRate, r.Duration); err != nil {
		return err
	}
	if t.Waiting > 0 {
		r.say("piling up %d deliveries for them, %d a second", t.Waiting, pileRate)
		if result.Piling, err = beside(pileRate, time.Duration(t.Waiting)*time.Second/pileRate); err != nil {
			return err
		}
	}
	if result.Waiting, err = r.backlog(ctx, troubled); err != nil {
		return err
	}
	r.say("measuring latency with %d deliveries in their backlog", result.Waiting)
	profiled := r.profile(ctx)
	if r.report.Latency, err = beside(t.TroubledRate, r.Duration); err != nil {
		return err
	}
	r.report.PeakMB = r.peakMB()
	return profiled()
}

func (r *rig) addTroubled(ctx context.Context) (*audience, error) {
	fanOut := 10
	for r.Trouble.Troubled%fanOut != 0 {
		fanOut--
	}
	troubled := r.newAudience("troubled", r.Trouble.Troubled/fanOut, fanOut)
	return troubled, r.register(ctx, troubled)
}
