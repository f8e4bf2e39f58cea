package bench

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/hookflume/hookflume/internal/local/fleet"
)

// lag lets the work pile up in front of fanout, the deliverer and the recorder in turn, and starts each on all of it.
func (r *rig) lag(ctx context.Context) error {
	for _, stage := range []string{"fanout", "deliverer", "recorder"} {
		if err := r.stages.Instances(stage)[0].Stop(); err != nil {
			return err
		}
	}
	r.say("publishing %d deliveries' worth of events with the consumers stopped", r.Trouble.Waiting)
	l := r.healthy.newRound(false)
	for l.expected() < int64(r.Trouble.Waiting) {
		if err := r.publish(ctx, l, r.batchSize()); err != nil {
			return err
		}
	}
	r.report.Deliveries, r.report.PeakMB, r.report.DrainPerSecond = l.expected(), Figures{}, Figures{}
	drain := func(stage string, done func(*fleet.Instance) error) error {
		r.say("starting the %s stage on that lag", stage)
		running, err := r.stages.Start(ctx, stage)
		if err != nil {
			return err
		}
		began := time.Now()
		if err := done(running); err != nil {
			return err
		}
		r.report.DrainPerSecond[stage] = math.Round(float64(l.expected()) / time.Since(began).Seconds())
		r.report.PeakMB[stage] = r.peakMB()[stage]
		return running.Stop()
	}

	err := drain("fanout", func(running *fleet.Instance) error {
		return r.await(ctx, "deliveries were made", l.expected(), 100*time.Millisecond, func() (int64, error) {
			made, err := running.Metric(ctx, "hookflume_deliveries_created_total")
			return int64(made), err
		})
	})
	if err != nil {
		return err
	}
	if err := drain("deliverer", func(*fleet.Instance) error { return r.settle(ctx, l) }); err != nil {
		return err
	}
	return drain("recorder", func(running *fleet.Instance) error {
		// Asking ClickHouse all along would take its time from the recorder. A delivery has one row or more.
		err := r.await(ctx, "deliveries were recorded", l.expected(), 100*time.Millisecond, func() (int64, error) {
			rows, err := running.Metric(ctx, "hookflume_history_rows_total")
			left, lagErr := running.Metric(ctx, "hookflume_lag_records")
			return min(int64(rows), l.expected()) - int64(left), errors.Join(err, lagErr)
		})
		_, historyErr := r.awaitHistory(ctx, l)
		return errors.Join(err, historyErr)
	})
}
