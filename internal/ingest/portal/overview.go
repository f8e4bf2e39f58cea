package portal

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/ingest/portal/chart"
	"github.com/hookflume/hookflume/internal/store/history"
)

const (
	worstEndpoints = 8
	// trafficTimeout is longer than sideTimeout, because these queries cover every tenant.
	trafficTimeout = 10 * time.Second
)

// period is a stretch of time that the overview can show.
type period struct {
	Name, Title string
	// Step says in words how long step is.
	Step         string
	length, step time.Duration
	layout       string
}

// periods has the default first. Steps of whole hours are read from hourly sums.
var periods = []period{
	{"15m", "15 minutes", "15 seconds", 15 * time.Minute, 15 * time.Second, clockLayout},
	{"1h", "1 hour", "minute", time.Hour, time.Minute, clockLayout},
	{"24h", "24 hours", "hour", 24 * time.Hour, time.Hour, clockLayout},
	{"7d", "7 days", "3 hours", 7 * 24 * time.Hour, 3 * time.Hour, dayLayout},
}

type overview struct {
	Pipeline pipeline

	Period           period
	Periods          []period
	NoHistory        bool
	Activity         activity
	Success, Latency chart.Chart
	// Latest is the last step that had an attempt.
	Latest history.Latency

	Worst []history.EndpointSummary
	// WorstSince is the start of the period, rounded down to an hour.
	WorstSince time.Time
	// Endpoints has those that the page lists, unless they were deleted or Postgres does not answer.
	Endpoints map[uuid.UUID]*manage.Endpoint
}

func (p *Portal) showOverview(v *visit) error {
	chosen := slices.IndexFunc(periods, func(each period) bool { return each.Name == v.field("period") })
	page := overview{Period: periods[max(chosen, 0)], Periods: periods}
	var reads sync.WaitGroup
	reads.Go(func() { page.Pipeline = p.pipeline(v.ctx()) })
	reads.Go(func() { page.NoHistory = p.readTraffic(v.ctx(), &page) != nil })
	reads.Wait()

	var ids []uuid.UUID
	for _, e := range page.Worst {
		ids = append(ids, e.EndpointID)
	}
	for _, e := range page.Pipeline.Backlog.Largest {
		ids = append(ids, e.EndpointID)
	}
	ctx, cancel := context.WithTimeout(v.ctx(), sideTimeout)
	defer cancel()
	page.Endpoints, _ = p.Service.EndpointsByID(ctx, ids) // without Postgres, the rows show IDs
	return p.render(v, http.StatusOK, "overview", page)
}

func (p *Portal) readTraffic(ctx context.Context, page *overview) error {
	ctx, cancel := context.WithTimeout(ctx, trafficTimeout)
	defer cancel()
	since := time.Now().Add(page.Period.step - page.Period.length)
	points, err := p.Service.Traffic(ctx, since, page.Period.step)
	if err != nil {
		return err
	}
	layout := page.Period.layout
	page.Activity, page.Success, page.Latency = newActivity(points, layout), successChart(points, layout), latencyChart(points, layout)
	for _, point := range points {
		if point.Successes+point.Failures > 0 {
			page.Latest = point.Latency
		}
	}

	page.WorstSince = since.Truncate(time.Hour)
	page.Worst, err = p.Service.WorstEndpoints(ctx, since, worstEndpoints)
	return err
}

// showPipeline serves the part of the overview that the script keeps fresh.
func (p *Portal) showPipeline(v *visit) error {
	return p.render(v, http.StatusOK, "pipeline", p.pipeline(v.ctx()))
}
