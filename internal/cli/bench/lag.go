package bench

import (
	"context"
	"errors"
	"math"
	"strings"
	"time"
)

// lag lets the work pile up in front of fanout, and then starts it with the deliverer, whose pace it keeps to. What they
// write piles up in front of the recorder, which starts last.
func (r *rig) lag(ctx context.Context) error {
	for _, stage := range []string{"fanout", "deliverer", "recorder"} {
		if err := r.stop(stage); err != nil {
			return err
		}
	}
	r.say("publishing %d deliveries' worth of events with the consumers stopped", r.Trouble.Waiting)
	l := r.healthy.newRound(false)
	for l.expected() < int64(r.Trouble.Waiting) {
		if err := r.publish(ctx, l, r.batchSize(100)); err != nil {
			return err
		}
	}
	r.report.Deliveries, r.report.PeakMB, r.report.DrainPerSecond = l.expected(), Figures{}, Figures{}
	drain := func(done func() error, stages ...string) error {
		r.say("starting %s on that lag", strings.Join(stages, " and "))
		if err := r.stages.StartAll(ctx, stages...); err != nil {
			return err
		}
		began := time.Now()
		if err := done(); err != nil {
			return err
		}
		perSecond, peaks := math.Round(float64(l.expected())/time.Since(began).Seconds()), r.peakMB()
		for _, stage := range stages {
			r.report.DrainPerSecond[stage], r.report.PeakMB[stage] = perSecond, peaks[stage]
		}
		return r.stop(stages...)
	}
	if err := drain(func() error { return r.settle(ctx, l) }, "fanout", "deliverer"); err != nil {
		return err
	}
	return drain(func() error {
		// Asking ClickHouse all along would take its time from the recorder. A delivery has one row or more.
		running := r.stages.Instances("recorder")[0]
		err := r.await(ctx, "deliveries were recorded", l.expected(), 100*time.Millisecond, func() (int64, error) {
			values, err := running.Metrics(ctx, "hookflume_history_rows_total", "hookflume_lag_records")
			if err != nil {
				return 0, err
			}
			return min(int64(values[0]), l.expected()) - int64(values[1]), nil
		})
		_, historyErr := r.awaitHistory(ctx, l)
		return errors.Join(err, historyErr)
	}, "recorder")
}
