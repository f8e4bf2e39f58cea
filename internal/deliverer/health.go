package deliverer

import (
	"context"
	"time"

	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// reportGap is the least time between two writes of endpoint health.
const reportGap = 200 * time.Millisecond

func (d *deliverer) keepReporting() {
	for d.await(d.lanes.HealthWork) {
		if err := d.report(d.work, false); err != nil {
			d.fail(err)
		}
		monitor.Sleep(d.work, reportGap)
	}
}

// report stores the lanes' health and disables the endpoints that have met their rule, trying until ctx ends.
func (d *deliverer) report(ctx context.Context, all bool) error {
	select {
	case d.reporting <- struct{}{}:
		defer func() { <-d.reporting }()
	case <-ctx.Done():
		return ctx.Err()
	}
	reports, disables := d.lanes.TakeHealth(all)
	if len(reports) == 0 {
		return nil
	}
	// A hand-over that gives up takes the health of the other partitions with it, so the lanes get it back.
	err := d.rt.Retry(ctx, monitor.Postgres, "save endpoint health", func(ctx context.Context) error {
		episodes, err := d.store.SaveHealth(ctx, reports)
		if err != nil {
			return err
		}
		for _, e := range episodes {
			d.logEpisode(e)
			d.relay.Wake()
		}
		return d.disable(ctx, disables)
	})
	if err != nil {
		d.lanes.Unreported(reports)
	}
	return err
}

func (d *deliverer) logEpisode(e postgres.EpisodeChange) {
	if e.Recovered {
		d.rt.Log.Info().Stringer("endpoint_id", e.EndpointID).Msg("endpoint recovered")
		return
	}
	d.metrics.suspended.Inc()
	d.rt.Log.Warn().Stringer("endpoint_id", e.EndpointID).Msg("endpoint suspended")
}

func (d *deliverer) disable(ctx context.Context, disables []lane.Disable) error {
	if len(disables) == 0 {
		return nil
	}
	for _, disable := range disables {
		e := disable.Endpoint
		disabled, err := d.store.DisableByRule(ctx, disable.Report, e.Epoch, disable.Reason)
		if err != nil {
			return err
		}
		if disabled {
			d.metrics.disabled.Inc()
			d.rt.Log.Warn().Str("tenant", e.Tenant).Stringer("endpoint_id", e.ID).Str("reason", disable.Reason).Msg("endpoint disabled")
		}
	}
	d.relay.Wake()
	if err := d.refresh(ctx); err != nil {
		return err
	}
	for _, disable := range disables {
		d.lanes.Disabled(disable)
	}
	return nil
}
