package repair

import (
	"context"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

// configDelay is how long fanout may go on making deliveries of an epoch that has been raised.
const configDelay = time.Second

// raiseEpochs finds the endpoints that a restore has put back in an epoch whose end history knows of. History takes
// their unfinished deliveries for exhausted, and a deliverer drops those of the later epoch.
func (r *repair) raiseEpochs(ctx context.Context) error {
	r.say("comparing the endpoints with history")
	for after := uuid.Nil; ; {
		ends, err := r.history.EpochEndsAfter(ctx, after)
		if err != nil || len(ends) == 0 {
			return err
		}
		after = ends[len(ends)-1].EndpointID
		if err := r.raiseAmong(ctx, ends); err != nil {
			return err
		}
	}
}

func (r *repair) raiseAmong(ctx context.Context, ends []history.EpochEnd) error {
	endpoints, err := endpointsOf(ctx, r.store, ends, func(end history.EpochEnd) uuid.UUID { return end.EndpointID })
	if err != nil {
		return err
	}
	var undone []history.EpochEnd
	for _, end := range ends {
		if e := endpoints[end.EndpointID]; e == nil || e.Epoch > end.Epoch {
			continue
		}
		undone, r.result.Revived = append(undone, end), append(r.result.Revived, Revived{end.Tenant, end.EndpointID, end.At})
		if !r.DryRun {
			if err := r.store.RaiseEpoch(ctx, end.EndpointID, end.Epoch+1); err != nil {
				return err
			}
		}
	}
	if len(undone) == 0 {
		return nil
	}
	// What has been made in the old epoch since the restore ends with it, so it is queued again in the new one.
	monitor.Sleep(ctx, configDelay)
	if err := r.awaitFanout(ctx); err != nil {
		return err
	}
	return r.withHistory(ctx, func() error {
		for _, end := range undone {
			if err := r.history.EachCutOff(ctx, end, func(page []history.Delivery) error { return r.requeue(ctx, page, true) }); err != nil {
				return err
			}
		}
		return nil
	})
}
