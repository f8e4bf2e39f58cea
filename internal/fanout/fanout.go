// Package fanout is the stage that turns each event into one delivery for every endpoint that wants it.
package fanout

import (
	"context"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/fanout/dedupe"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/eventschema"
)

// commitInterval is about how much work a crash repeats.
const commitInterval = 500 * time.Millisecond

// Settings configure the stage.
type Settings struct {
	Kafka    kafka.Settings       `embed:""`
	Sources  kafka.SourceSettings `embed:""`
	Forms    event.Settings       `embed:""`
	Postgres postgres.Settings    `embed:""`
}

type fanout struct {
	rt    *daemon.Runtime
	store *postgres.Store
	forms event.Settings

	deliveries, outcomes           *kgo.Client
	deliveriesTopic, outcomesTopic string
	acks                           *kafka.Acks
	dead                           *kafka.DeadLetters

	version int64
	index   *index
	schemas map[string]*eventschema.Schema
	seen    *dedupe.Seen

	// Reused from event to event.
	matched []*subscriber
	headers []event.Header

	accepted, repeated, made, filterErrors prometheus.Counter
	filterLog                              zerolog.Logger
}

// Run is the stage.
func Run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	topics := s.Kafka.Topics()
	f := &fanout{
		rt: rt, forms: s.Forms, deliveriesTopic: topics.Deliveries(), outcomesTopic: topics.Outcomes(),
		acks: kafka.NewAcks(), dead: kafka.NewDeadLetters(topics, rt.Monitor), index: newIndex(), seen: dedupe.New(),
		filterLog: rt.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Second}),
	}
	f.register()
	var err error
	if f.deliveries, err = kafka.NewStageClient(s.Kafka, rt.Monitor, "deliveries", kafka.Lingering()); err != nil {
		return err
	}
	defer f.deliveries.Close()
	if f.outcomes, err = kafka.NewStageClient(s.Kafka, rt.Monitor, "outcomes", kafka.Lingering()); err != nil {
		return err
	}
	defer f.outcomes.Close()
	sources := s.Sources.Sources(topics)
	if err := kafka.RequireTopics(ctx, rt.Monitor, f.deliveries, append(sources, topics.Deliveries(), topics.Outcomes(), topics.Dead())...); err != nil {
		return err
	}
	if f.store, err = postgres.OpenForStage(ctx, s.Postgres, rt.Monitor); err != nil {
		return err
	}
	defer f.store.Close()
	rt.Needs(monitor.Postgres, f.store.Ping)
	if err := f.refresh(ctx, nil); err != nil {
		return err
	}
	return kafka.Consume(ctx, s.Kafka, rt.Monitor, f, commitInterval, kgo.ConsumeTopics(sources...))
}

func (f *fanout) register() {
	events := f.rt.Metrics.NewCounterVec(prometheus.CounterOpts{
		Name: "hookflume_events_total", Help: "Events read by fanout: accepted, or dropped as a repeat of a recent ID.",
	}, []string{"result"})
	f.accepted, f.repeated = events.WithLabelValues("accepted"), events.WithLabelValues("repeat")
	f.made = f.rt.Metrics.NewCounter(prometheus.CounterOpts{
		Name: "hookflume_deliveries_created_total", Help: "Deliveries made by fanout.",
	})
	f.filterErrors = f.rt.Metrics.NewCounter(prometheus.CounterOpts{
		Name: "hookflume_filter_errors_total", Help: "Times that an endpoint's filter failed on an event, which is then not sent to it.",
	})
}

// Handle implements kafka.Handler.
func (f *fanout) Handle(ctx context.Context, c *kafka.Consumer, batches []kafka.Batch) (kafka.Next, error) {
	if len(batches) == 0 {
		return kafka.Next{}, nil
	}
	for _, batch := range batches {
		c.Behind(batch.Records[0].Timestamp)
	}
	// Asking after the poll means that every endpoint created before one of these events was published is known.
	if err := f.refresh(ctx, batches); err != nil {
		return kafka.Next{}, err
	}
	for _, batch := range batches {
		for _, r := range batch.Records {
			if err := f.expand(ctx, &batch, r); err != nil {
				return kafka.Next{}, err
			}
		}
		c.Done(batch.Records[len(batch.Records)-1])
	}
	kafka.SendNow(ctx, f.deliveries)
	return kafka.Next{}, nil
}

// refresh waits for as long as Postgres is down: matching against old configuration would lose events.
func (f *fanout) refresh(ctx context.Context, batches []kafka.Batch) error {
	return f.rt.Retry(ctx, monitor.Postgres, "read the configuration", func(ctx context.Context) error {
		for _, batch := range batches {
			if err := f.seen.Load(ctx, f.store, batch.Partition); err != nil {
				return err
			}
		}
		changes, err := f.store.ChangesSince(ctx, f.version)
		if err != nil {
			return err
		}
		for _, e := range changes.Endpoints {
			f.index.put(e)
		}
		if changes.Catalogue != nil {
			f.schemas = map[string]*eventschema.Schema{}
			for eventType, text := range changes.Catalogue.Schemas {
				if f.schemas[eventType], err = eventschema.Compile(text); err != nil {
					return monitor.Permanent(fmt.Errorf("the stored schema of event type %q is unusable; replace it: %w", eventType, err))
				}
			}
		}
		f.version = changes.Version
		return nil
	})
}

// Checkpoint implements kafka.Handler.
func (f *fanout) Checkpoint() func(context.Context) error {
	acks, update := f.acks, f.seen.Cut(time.Now())
	f.acks = kafka.NewAcks()
	return func(ctx context.Context) error {
		if err := acks.Wait(ctx); err != nil {
			return err
		}
		return f.rt.Retry(ctx, monitor.Postgres, "save recent event IDs", func(ctx context.Context) error { return update.Save(ctx, f.store) })
	}
}

// Forget implements kafka.Handler.
func (f *fanout) Forget(p kafka.Partition) { f.seen.Forget(p) }
