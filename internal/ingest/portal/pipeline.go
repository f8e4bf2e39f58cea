package portal

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/status"
)

const (
	kafkaTimeout = 8 * time.Second
	// readingGap bounds how often the servers are asked, however many operators watch.
	readingGap = time.Second
	// rateWindow is how far back a rate looks. Stages commit in bursts, which a shorter one would show.
	rateWindow = 15 * time.Second
	// behindSeconds is the lag from which a stage is marked.
	behindSeconds = 30
)

// pipeline is the drawing on the overview.
type pipeline struct {
	status.Report
	NoKafka bool
	// Published is in events a second, through the API or straight to Kafka.
	Published                            rate
	Fanout, Deliverer, Retrier, Recorder stage
}

// rate is in records a second. It takes two readings, so the first has none.
type rate struct {
	Known     bool
	PerSecond float64
}

type stage struct {
	status.Stage
	Rate rate
	// Backlog is set for the deliverer, and Deferred for fanout.
	Backlog, Deferred string
}

// Condition sums the stage up in a word.
func (s stage) Condition() string {
	switch {
	case len(s.Members) == 0:
		return "stopped"
	case s.LagSeconds >= behindSeconds || s.Lost > 0:
		return "behind"
	default:
		return "running"
	}
}

// readings keeps the reports of the last rateWindow. Nothing is read while nobody looks.
type readings struct {
	mu      sync.Mutex
	reports []status.Report
	latest  pipeline
	askedAt time.Time
}

func (p *Portal) pipeline(ctx context.Context) pipeline {
	r := &p.readings
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.askedAt) < readingGap {
		return r.latest
	}
	// Others may be waiting for this reading.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), kafkaTimeout)
	defer cancel()
	report, err := status.Read(ctx, p.Kafka, p.Sources, p.Store)
	if err != nil {
		p.Log.Warn().Err(err).Msg("the state of the pipeline could not be read")
	}
	r.askedAt, r.latest = time.Now(), pipeline{NoKafka: true}
	if len(report.Stages) > 0 {
		r.reports = append(slices.DeleteFunc(r.reports, func(old status.Report) bool { return report.At.Sub(old.At) > rateWindow }), report)
		r.latest = newPipeline(r.reports[0], report)
		r.latest.Deliverer.Backlog, r.latest.Fanout.Deferred = count(report.Backlog.Waiting), count(report.Deferred.Events+report.Deferred.Deliveries)
		if err != nil {
			r.latest.Deliverer.Backlog, r.latest.Fanout.Deferred = "unknown", "unknown"
		}
	}
	return r.latest
}

func newPipeline(before, now status.Report) pipeline {
	rateOf := func(name string, position func(status.Partition) int64) rate {
		seconds := now.At.Sub(before.At).Seconds()
		if seconds <= 0 {
			return rate{}
		}
		earlier := map[kafka.Partition]int64{}
		for _, p := range findStage(before, name).Partitions {
			earlier[kafka.Partition{Topic: p.Topic, Number: p.Partition}] = position(p)
		}
		var moved int64
		for _, p := range findStage(now, name).Partitions {
			// A source that has just been added brings all the offsets of its past.
			if from, known := earlier[kafka.Partition{Topic: p.Topic, Number: p.Partition}]; known {
				moved += position(p) - from
			}
		}
		return rate{Known: true, PerSecond: float64(max(moved, 0)) / seconds}
	}
	finished := func(p status.Partition) int64 { return p.End - p.Lag }
	show := func(name string, position func(status.Partition) int64) stage {
		return stage{Stage: findStage(now, name), Rate: rateOf(name, position)}
	}
	return pipeline{
		Report: now,
		Published: rateOf("fanout", func(p status.Partition) int64 {
			if p.Requeued {
				return 0
			}
			return p.End
		}),
		Fanout:    show("fanout", finished),
		Deliverer: show("deliverer", finished),
		Recorder:  show("recorder", finished),
		// What waits in a tier is neither finished nor lag.
		Retrier: show("retrier", func(p status.Partition) int64 { return max(p.Committed, 0) }),
	}
}

func findStage(r status.Report, name string) status.Stage {
	for _, s := range r.Stages {
		if s.Name == name {
			return s
		}
	}
	return status.Stage{Name: name}
}
