package deliverer

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	// A large change of load is reported after minLoadGap, a small one after loadGap, and none after maxLoadGap.
	minLoadGap, loadGap, maxLoadGap = 10 * time.Millisecond, 200 * time.Millisecond, 3 * time.Second

	// turnGap lets the needs of tenants with a rate limit gather, and turnPatience is how long they wait for Postgres.
	turnGap, turnPatience = 10 * time.Millisecond, time.Second
)

// keepReportingLoad tells fanout how much more this instance can take. A report that is lost is made good by the next.
func (d *deliverer) keepReportingLoad() {
	id := rand.Uint64()
	wait := func(signal <-chan struct{}, most time.Duration) {
		select {
		case <-signal:
		case <-time.After(most):
		case <-d.work.Done():
		}
	}
	for monitor.Sleep(d.work, minLoadGap) {
		wait(d.lanes.LoadWork, maxLoadGap)
		wait(d.lanes.UrgentLoad, loadGap)
		load := d.lanes.TakeLoad()
		value, err := record.Encode(&record.Load{Deliverer: id, Read: load.Read, Tenants: load.Tenants, ReadsCarried: true})
		if err == nil {
			err = d.reporter.ProduceSync(d.work, &kgo.Record{Topic: d.topics.Load(), Value: value}).FirstErr()
		}
		if err != nil && d.work.Err() == nil {
			d.failureLog.Warn().Err(err).Msg("cannot report the load, so fanout may hold deliveries back")
		}
	}
}

// keepTakingTurns shares the tenants' rate limits with the other instances.
func (d *deliverer) keepTakingTurns() {
	for withoutUntil := (time.Time{}); d.await(d.lanes.TurnWork); monitor.Sleep(d.work, turnGap) {
		asked := d.lanes.AskTurns()
		if len(asked.Turns) > 0 && time.Now().After(withoutUntil) {
			ctx, cancel := context.WithTimeout(d.work, turnPatience)
			if err := d.store.TakeTurns(ctx, asked.Turns, lane.RateSlack); err != nil && d.work.Err() == nil {
				withoutUntil = time.Now().Add(5 * turnPatience)
				d.rt.CountFailure(monitor.Postgres)
				d.rt.Log.Warn().Err(err).Msg("cannot share the tenants' rate limits; this instance keeps to them by itself for now")
			}
			cancel()
		}
		d.lanes.Granted(asked)
	}
}
