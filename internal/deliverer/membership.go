package deliverer

import (
	"context"
	"time"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

const (
	// commitInterval is about how much finished work a crash repeats.
	commitInterval = 250 * time.Millisecond
	// lease is how long after a commit the group is sure to leave our partitions with us.
	lease = kafka.SessionTimeout - 2*time.Second
	// claimPatience is how long a new assignment waits for Postgres before it starts without its backlog.
	claimPatience = 3 * time.Second
	// writePatience is how long a hand-over waits for a server once its requests have ended.
	writePatience = 8 * time.Second
	// promptPatience is how long it waits for requests to end before it lends their lanes.
	promptPatience = 100 * time.Millisecond
	// look is how often it looks at what it waits for.
	look = 5 * time.Millisecond
)

// Assigned implements kafka.Member.
func (d *deliverer) Assigned(commits map[kafka.Partition]kafka.Commit) {
	d.intake.flush(commits)
	if d.intake.parent.Err() != nil {
		return // stopping
	}
	d.claiming.Lock()
	defer d.claiming.Unlock()
	for p, commit := range commits {
		d.lanes.Assign(p.Number, commit.Offset, commit.Metadata, false)
	}
	ctx, cancel := context.WithTimeout(d.work, claimPatience)
	defer cancel()
	if err := d.claim(ctx); err != nil {
		d.rt.Log.Warn().Err(err).Msg("starting without the backlog; ordered endpoints wait for it")
	}
}

// Revoked implements kafka.Member.
func (d *deliverer) Revoked(partitions []kafka.Partition) { d.handOver(numbers(partitions)) }

// Lost implements kafka.Member.
func (d *deliverer) Lost(partitions []kafka.Partition) {
	d.rt.Log.Warn().Int("partitions", len(partitions)).Msg("removed from the consumer group; uncommitted deliveries will be sent again")
	d.drop(numbers(partitions))
}

func numbers(partitions []kafka.Partition) []int32 {
	list := make([]int32, len(partitions))
	for i, p := range partitions {
		list[i] = p.Number
	}
	return list
}

// handOver finishes or lends what the partitions have begun and commits it, so that their next owner repeats nothing.
// Without Postgres nothing can be lent, and it waits for the open requests.
func (d *deliverer) handOver(partitions []int32) {
	defer d.drop(partitions)
	d.lanes.Close(partitions)
	lendAt := time.Now().Add(promptPatience)
	for requests, _ := d.lanes.Unfinished(partitions); requests > 0; requests, _ = d.lanes.Unfinished(partitions) {
		if !lendAt.IsZero() && time.Now().After(lendAt) {
			lendAt = time.Time{}
			d.lanes.Lend(partitions)
		}
		if !monitor.Sleep(d.work, look) { // each request has its own time-out
			return
		}
	}

	ctx, cancel := context.WithTimeout(d.work, writePatience)
	defer cancel()
	// The second pass is for when the first found more gaps than a commit can hold, and sent them to the backlog.
	for pass, whole := 0, false; pass < 2 && !whole; pass++ {
		for _, writes := d.lanes.Unfinished(partitions); writes > 0 && monitor.Sleep(ctx, look); {
			signal(d.flush)
			_, writes = d.lanes.Unfinished(partitions)
		}
		var err error
		if whole, err = d.commit(d.work, true); err != nil {
			if d.work.Err() == nil {
				d.rt.Log.Warn().Err(err).Msg("cannot commit before handing over; the next owner will send some deliveries again")
			}
			return
		}
	}
	ctx, cancel = context.WithTimeout(d.work, claimPatience)
	defer cancel()
	if err := d.report(ctx, true); err != nil && d.work.Err() == nil {
		d.rt.Log.Warn().Err(err).Msg("cannot save endpoint health before handing over")
	}
}

// awaitLoans waits for the requests that outlived their partitions, and then a while for their results to be stored.
func (d *deliverer) awaitLoans() {
	if d.lanes.Lent() == 0 {
		return
	}
	for giveUp := time.Now().Add(writePatience); d.lanes.Lent() > 0 && monitor.Sleep(d.work, 10*look); {
		if d.lanes.Stats().Open > 0 {
			giveUp = time.Now().Add(writePatience)
		} else if time.Now().After(giveUp) {
			d.rt.Log.Warn().Msg("cannot store what became of the last requests; the next owner will send them again")
			return
		}
	}
}

func (d *deliverer) drop(partitions []int32) {
	d.lanes.Drop(partitions)
	// A commit that was put together before the drop must not reach Kafka after the next owner's.
	d.committing.Lock()
	defer d.committing.Unlock()
	for _, number := range partitions {
		d.intake.setBehind(number, time.Time{})
	}
}

func (d *deliverer) keepCommitting() {
	for d.await(d.lanes.CommitWork) {
		all := false
		d.retry(monitor.Kafka, "commit", func(ctx context.Context) error {
			_, err := d.commit(ctx, all)
			all = true // what has changed was taken by the try that failed
			return err
		})
		monitor.Sleep(d.work, commitInterval)
	}
}

// commit reports whether the commits describe all that is finished.
func (d *deliverer) commit(ctx context.Context, all bool) (whole bool, err error) {
	d.committing.Lock()
	defer d.committing.Unlock()
	began := time.Now()
	list, whole := d.lanes.Commits(all)
	if len(list) == 0 {
		return true, nil
	}
	commits := make(map[kafka.Partition]kafka.Commit, len(list))
	for _, c := range list {
		commits[kafka.Partition{Topic: d.deliveriesTopic, Number: c.Partition}] = kafka.Commit{Offset: c.Offset, Metadata: c.Metadata}
	}
	if err := d.group.Commit(ctx, commits); err != nil {
		return false, err
	}
	d.lanes.Committed(began.Add(lease))
	return whole, nil
}
