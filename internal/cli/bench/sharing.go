package bench

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// weights has two tenants, of weights 1 and 3, each ask for more than there is.
func (r *rig) weights(ctx context.Context) error {
	var rounds []*ledger
	for _, weight := range []int{1, 3} {
		a := r.newAudience(fmt.Sprint("weight", weight), 1, r.Workload.FanOut)
		if err := r.api.Call(ctx, http.MethodPut, "/tenants/"+a.tenant(0), map[string]int{"weight": weight}, nil); err != nil {
			return err
		}
		if err := r.register(ctx, a); err != nil {
			return err
		}
		rounds = append(rounds, a.newRound(false))
	}
	r.say("sending both tenants all that they will take, and counting after %s", r.WarmUp)
	group, groupCtx := errgroup.WithContext(ctx)
	for _, l := range rounds {
		group.Go(func() error { return r.flood(groupCtx, l, time.Since(l.began)+r.WarmUp+r.Duration) })
	}
	monitor.Sleep(groupCtx, r.WarmUp)
	light, heavy := rounds[0].received.Load(), rounds[1].received.Load()
	monitor.Sleep(groupCtx, r.Duration)
	light, heavy = rounds[0].received.Load()-light, rounds[1].received.Load()-heavy
	if err := group.Wait(); err != nil {
		return err
	}
	r.report.Deliveries, r.report.DeliveriesPerSecond = light+heavy, math.Round(float64(light+heavy)/r.Duration.Seconds())
	r.report.WeightRatio = round(float64(heavy) / float64(max(light, 1)))
	return cmp.Or(r.settle(ctx, rounds[0]), r.settle(ctx, rounds[1]))
}

// scaling measures the healthy endpoints' latency while two deliverers come and go beside endpoints that hang.
func (r *rig) scaling(ctx context.Context) error {
	troubled, err := r.addTroubled(ctx)
	if err != nil {
		return err
	}
	if err := r.warmUp(ctx); err != nil {
		return err
	}
	troubled.behaviour.Store(&behaviour{delay: cmp.Or(r.Trouble.TroubledDelay, never)})
	rest := func(ctx context.Context) error {
		monitor.Sleep(ctx, r.Duration/3)
		return ctx.Err()
	}
	scale := func(ctx context.Context) error {
		if err := rest(ctx); err != nil {
			return err
		}
		r.say("adding two deliverers")
		if err := cmp.Or(r.stages.StartAll(ctx, "deliverer", "deliverer"), rest(ctx)); err != nil {
			return err
		}
		// An instance exits once its requests have ended, which the next need not wait for.
		var stopping errgroup.Group
		for _, running := range r.stages.Instances("deliverer")[:2] {
			r.say("stopping %s", running.Name)
			stopping.Go(running.Stop)
			_ = rest(ctx) // the caller sees that ctx has ended
		}
		return stopping.Wait()
	}
	l, done := r.healthy.newRound(true), make(chan struct{})
	var troubling errgroup.Group
	troubling.Go(func() error {
		return r.paceUntil(ctx, troubled.newRound(false), r.Trouble.TroubledRate, math.MaxInt64, done)
	})
	err = r.beside(ctx, l, r.Workload.Rate, scale)
	close(done)
	r.report.Latency = l.latency()
	return cmp.Or(err, troubling.Wait())
}
