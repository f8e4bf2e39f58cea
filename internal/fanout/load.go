package fanout

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// strayInterval is how often Postgres is asked for deferred work that no instance knows of.
const strayInterval = 10 * time.Second

// keepLoading reads deferred work back into memory as its turn comes near, until ctx ends.
func (f *fanout) keepLoading(ctx context.Context) (err error) {
	strays := time.NewTicker(strayInterval)
	defer strays.Stop()
	for err == nil {
		select {
		case <-f.queue.LoadWork:
			err = f.load(ctx)
		case <-strays.C:
			err = f.rt.Retry(ctx, monitor.Postgres, "look for deferred work", f.findStrays)
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return err
}

func (f *fanout) load(ctx context.Context) error {
	loads := f.queue.TakeLoads()
	if len(loads) == 0 {
		return nil
	}
	err := f.rt.Retry(ctx, monitor.Postgres, "read deferred work", func(ctx context.Context) error {
		err := deferred.Read(ctx, f.store, loads)
		if errors.Is(err, record.ErrNewerFormat) {
			return monitor.Permanent(err)
		}
		return err
	})
	if err == nil {
		f.queue.Loaded(loads, time.Now())
		f.wake()
	}
	return err
}

// findStrays looks for work that was stored by an instance which had lost its partition, or whose topic is read no more.
func (f *fanout) findStrays(ctx context.Context) error {
	owned := f.queue.Owned()
	if home := (kafka.Partition{Topic: f.topics.Events()}); slices.Contains(owned, home) {
		if err := deferred.Adopt(ctx, f.store, f.subscribed.Load().With(f.reads), home); err != nil {
			return err
		}
	}
	found, err := deferred.Summarize(ctx, f.store, owned)
	f.queue.Found(found)
	return err
}
