// Package bench is `hookflume bench`. It runs the five stages as separate processes on real servers, publishes over
// HTTP, and keeps a ledger at its own receivers.
package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

// Command is `hookflume bench`.
type Command struct {
	Scenario   string        `enum:"throughput,isolation,burst,weights,scaling,batches,lag,idle,sources" default:"throughput" help:"throughput: the top rate against a bare HTTP loop, then latency. isolation: latency beside troubled endpoints. burst: latency beside another tenant's burst. weights: the shares of two busy tenants. scaling: latency while deliverers come and go. batches: one slow receiver, with and without batches. lag: memory while catching up. idle: CPU with no traffic. sources: the top rate of mapped JSON and Avro topics against that of envelopes on Kafka."`
	Duration   time.Duration `default:"15s" help:"How long each measurement lasts."`
	WarmUp     time.Duration `default:"20s" help:"Traffic before the first measurement. A new Kafka broker's JIT compiler needs about this long to warm up."`
	JSON       bool          `help:"Print the result as one JSON object."`
	Instances  int           `default:"1" help:"Instances of each stage."`
	ProfileDir string        `type:"path" help:"Write each stage's CPU profile of the measurement to this folder."`

	Workload Workload `embed:"" group:"Workload"`
	Trouble  Trouble  `embed:"" group:"Isolation and lag"`
	Sharing  Sharing  `embed:"" group:"Bursts"`
	Servers  Servers  `embed:"" group:"Servers"`
}

// Workload shapes the traffic of the healthy endpoints.
type Workload struct {
	Tenants       int           `default:"10" help:"Number of tenants. They take turns to publish."`
	FanOut        int           `default:"10" help:"Endpoints per tenant. Each gets all of its tenant's events."`
	PayloadBytes  int           `default:"1024" help:"Size of an event's data."`
	Batch         int           `default:"1" help:"Events in one request at the top rate. Fewer are sent if they would exceed 2,000 deliveries or 1 MiB."`
	Rate          int           `default:"1000" help:"Deliveries a second at which to measure latency. 0 skips that measurement."`
	ReceiverDelay time.Duration `help:"How long receivers take to answer."`
	FailPercent   int           `help:"Share of first attempts that are answered 500. It shortens the retry tiers to 1s."`
	HTTPS         bool          `name:"https" help:"Receivers use TLS."`
	IdleEndpoints int           `help:"Extra endpoints that exist but get no events."`
}

// Trouble shapes the isolation and lag scenarios.
type Trouble struct {
	Troubled      int           `default:"12" help:"Endpoints that stop answering, beside the healthy ones."`
	TroubledDelay time.Duration `help:"Make the troubled endpoints answer after this long, instead of never."`
	TroubledRate  int           `default:"1000" help:"Total deliveries a second for the troubled endpoints."`
	Waiting       int           `default:"100000" help:"Deliveries to pile up: for the troubled endpoints, or as lag."`
}

// Sharing shapes the burst scenario.
type Sharing struct {
	Burst      int      `default:"400000" help:"Deliveries in a burst. One of large payloads has fewer, for the same amount of work."`
	BurstKinds []string `enum:"http,kafka,fan-out,payload,replay,retries,tenants" default:"http" help:"How the bursts come, separated by commas. http: one tenant with 10 endpoints. kafka: the same, on a quiet tenant's partition. fan-out: 2,000 endpoints. payload: 100 KiB events. replay. retries: all due at once. tenants: 100 at once."`
}

func (c *Command) check() error {
	w, t := c.Workload, c.Trouble
	for _, limit := range []struct {
		flag             string
		value, low, high int
	}{
		{"tenants", w.Tenants, 1, 10_000}, {"fan-out", w.FanOut, 1, 10_000}, {"batch", w.Batch, 1, 10_000},
		{"payload-bytes", w.PayloadBytes, minPayload, event.MaxSize - 1024}, {"rate", w.Rate, 0, 1_000_000},
		{"fail-percent", w.FailPercent, 0, 30}, {"idle-endpoints", w.IdleEndpoints, 0, 10_000_000},
		{"troubled", t.Troubled, 1, 100_000}, {"troubled-rate", t.TroubledRate, 1, 1_000_000}, {"waiting", t.Waiting, 0, maxDeliveries},
		{"burst", c.Sharing.Burst, 1, maxDeliveries}, {"instances", c.Instances, 1, 12},
	} {
		if limit.value < limit.low || limit.value > limit.high {
			return fmt.Errorf("--%s must be from %d to %d", limit.flag, limit.low, limit.high)
		}
	}
	switch {
	case c.Duration < time.Second || c.Duration > 10*time.Minute:
		return errors.New("--duration must be from 1s to 10m")
	case (c.Scenario == "isolation" || c.Scenario == "scaling") && w.Rate == 0:
		return fmt.Errorf("the %s scenario measures latency, so --rate cannot be 0", c.Scenario)
	}
	return c.Servers.check()
}

// Run prints what it measured, and fails if a delivery was lost, misrouted or late into history.
func (c *Command) Run(ctx context.Context) error { return c.run(ctx, os.Stdout, os.Stderr) }

func (c *Command) run(ctx context.Context, out, progress io.Writer) (err error) {
	if err := c.check(); err != nil {
		return err
	}
	r := &rig{Command: c, progress: progress, began: time.Now(), report: &Report{Scenario: c.Scenario}}
	defer func() { err = errors.Join(err, r.close()) }()
	if err := r.open(ctx); err != nil {
		return err
	}
	scenarios := map[string]func(context.Context) error{
		"throughput": r.throughput, "isolation": r.isolation, "burst": r.burst, "weights": r.weights, "scaling": r.scaling, "batches": r.batches,
		"lag": r.lag, "idle": r.idle, "sources": r.sources,
	}
	err = scenarios[c.Scenario](ctx)
	if err != nil && r.report.Lost == 0 && !errors.Is(err, errHistoryLate) {
		return err
	}
	if c.JSON {
		return errors.Join(err, json.NewEncoder(out).Encode(r.report))
	}
	return errors.Join(err, r.report.print(out))
}
