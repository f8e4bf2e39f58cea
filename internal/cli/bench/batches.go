package bench

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"
)

// batches sends one slow receiver all that it will take: first an event a request, and then in batches of 100.
func (r *rig) batches(ctx context.Context) error {
	if err := r.warmUp(ctx); err != nil {
		return err
	}
	var rates [2]float64
	for i, batch := range []string{"", `{"max_events": 100}`} {
		a := r.newAudience(fmt.Sprint("batch", i), 1, 1)
		a.batch = batch
		a.behaviour.Store(&behaviour{delay: cmp.Or(r.Workload.ReceiverDelay, 200*time.Millisecond)})
		if err := r.register(ctx, a); err != nil {
			return err
		}
		// Without batches the usual window would take minutes to drain.
		l := a.newRound(false)
		if err := r.floodWithin(ctx, l, r.Duration, r.publish, 100, []int64{200, window}[i]); err != nil {
			return err
		}
		if err := r.settle(ctx, l); err != nil {
			return err
		}
		rates[i] = math.Round(l.rate())
	}
	r.report.UnbatchedPerSecond, r.report.DeliveriesPerSecond = rates[0], rates[1]
	return nil
}
