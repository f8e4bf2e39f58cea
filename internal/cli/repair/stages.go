package repair

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

// stagePatience is how long a stage may make no headway. It outlasts the wait for a killed instance's partitions.
const stagePatience = 30 * time.Second

type standings = map[kafka.Partition]kafka.Standing

func (r *repair) standings(ctx context.Context, stage string, topics ...string) (standings, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return kafka.Standings(ctx, r.admin, r.topics.Group(stage), topics...)
}

// withHistory calls read once r.history has every outcome that Kafka has now.
func (r *repair) withHistory(ctx context.Context, read func() error) error {
	if err := r.await(ctx, "recorder", r.topics.Outcomes()); err != nil {
		return err
	}
	anyReplica := r.history
	defer func() { r.history = anyReplica }()
	return anyReplica.Consistently(ctx, func(current *history.Store) error {
		r.history = current
		return read()
	})
}

// await returns once the stage has committed all that the topics hold now.
func (r *repair) await(ctx context.Context, stage string, topics ...string) error {
	var first standings
	for least, fellAt := int64(math.MaxInt64), time.Now(); time.Since(fellAt) < stagePatience; {
		now, err := r.standings(ctx, stage, topics...)
		if err != nil {
			return err
		}
		if first == nil {
			first = now
		}
		var left int64
		for p, s := range now {
			left += max(0, min(first[p].End, s.End)-max(s.Next(), r.live.First(p)))
		}
		if left == 0 {
			return nil
		}
		if left < least {
			least, fellAt = left, time.Now()
		}
		r.tick("waiting for the %s stage to read %d more records", stage, left)
		if !monitor.Sleep(ctx, 200*time.Millisecond) {
			return ctx.Err()
		}
	}
	return fmt.Errorf("the %s stage is stopped or stuck, so history is not complete: see `hookflume status`, and then repair again", stage)
}

// awaitFanout returns once every event that has been published is expanded or stored.
func (r *repair) awaitFanout(ctx context.Context) error {
	return r.await(ctx, "fanout", r.eventTopics...)
}
