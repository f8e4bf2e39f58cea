package deliverer

import (
	"context"
	"errors"
	"time"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	// roundGap lets work gather, so that a trickle to the backlog does not cost a transaction for each delivery.
	roundGap = 20 * time.Millisecond
	// roundPatience is how long a round may take before the lanes are told to do without the backlog.
	roundPatience = 5 * time.Second
)

// keepBacklog is the only user of the backlog, so what a lane asks of it happens in the order asked.
func (d *deliverer) keepBacklog() {
	// A lent lane whose outcomes Kafka never took stays deferred after the work has ended.
	for deferred := false; deferred && d.work.Err() == nil || d.await(d.lanes.BacklogWork); {
		began := time.Now()
		if !d.useBacklog(nil) {
			return
		}
		var round *lane.Round
		if round, deferred = d.lanes.TakeRound(); round != nil {
			if !d.useBacklog(round) {
				return
			}
			d.lanes.Applied(round)
		}
		monitor.Sleep(d.work, roundGap-time.Since(began))
	}
}

// useBacklog makes any claims that are missing, and then applies the round if there is one.
func (d *deliverer) useBacklog(round *lane.Round) bool {
	return d.retry(monitor.Postgres, "use the backlog", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
		defer cancel()
		watchdog := time.AfterFunc(roundPatience, func() { d.lanes.BacklogFailing(true) })
		err := d.reclaim(ctx)
		if err == nil && round != nil {
			d.lanes.Prepare(round)
			err = d.backlog.Apply(ctx, &round.Round)
		}
		watchdog.Stop()

		fenced, isFenced := errors.AsType[*backlog.FencedError](err)
		if isFenced {
			d.lanes.Fenced(round, fenced.Partitions)
		}
		d.lanes.BacklogFailing(err != nil && !isFenced)
		if errors.Is(err, record.ErrNewerFormat) {
			return monitor.Permanent(err)
		}
		return err
	})
}

// reclaim is for a claim that failed at the assignment or was taken since. A commit first proves that the partitions
// are still ours, so that a deliverer which has been put out of the group cannot take the claim back.
func (d *deliverer) reclaim(ctx context.Context) error {
	d.claiming.Lock()
	missing := len(d.lanes.Unclaimed()) > 0
	d.claiming.Unlock()
	if !missing {
		return nil
	}
	if _, err := d.commit(ctx, true); err != nil {
		return err
	}
	d.claiming.Lock()
	defer d.claiming.Unlock()
	ctx, cancel := context.WithTimeout(ctx, claimPatience)
	defer cancel()
	return d.claim(ctx)
}

// claim needs d.claiming.
func (d *deliverer) claim(ctx context.Context) error {
	for _, p := range d.lanes.Unclaimed() {
		claim, left, err := d.backlog.Claim(ctx, p.Number, p.Committed, p.Rewound)
		if err != nil {
			return err
		}
		failing, err := d.store.Failing(ctx, p.Number)
		if err != nil {
			return err
		}
		d.lanes.Claimed(p, claim, left, failing)
	}
	return nil
}
