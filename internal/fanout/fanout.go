// Package fanout is the stage that turns each event into one delivery for every endpoint that wants it, and that decides
// whose deliveries go next.
//
// A record is read and checked as soon as it is polled (read.go), unless it waits for its schema (held.go). It then
// joins its tenant's work in package deferred. It is
// expanded when that tenant has its turn (expand.go), as fast as package gate finds room at the deliverers.
package fanout

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/fanout/dedupe"
	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/gate"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/registry"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/eventschema"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

const (
	// commitInterval is about how much work a crash repeats.
	commitInterval = 500 * time.Millisecond
	// configInterval is how soon a change reaches deferred work when no new record comes.
	configInterval = 500 * time.Millisecond
)

// Settings configure the stage.
type Settings struct {
	Kafka    kafka.Settings       `embed:""`
	Sources  kafka.SourceSettings `embed:""`
	Registry registry.Settings    `embed:""`
	Forms    event.Settings       `embed:""`
	Postgres postgres.Settings    `embed:""`

	CopyPayloads bool `help:"Put the payload in every record of the deliveries topic. Otherwise one of 16 KiB or more is written once for each deliverer. Set it if a program of your own reads payloads from that topic. Before a downgrade, set it and let the deliverers catch up."`
}

type fanout struct {
	rt     *daemon.Runtime
	store  *postgres.Store
	forms  event.Settings
	topics kafka.Topics
	// reads lists the topics that it consumes with or without sources.
	reads []string

	// sources is keyed by topic. wanted has the same for followSources, which sets subscribed.
	sources        map[string]*mapped
	wanted         atomic.Pointer[[]source.Source]
	subscribed     atomic.Pointer[kafka.LiveSources]
	sourcesChanged chan struct{}
	reader         source.Reader
	held           map[kafka.Partition]*held
	heldBytes      int

	outcomes                                  *kgo.Client
	eventsTopic, requeuedTopic, outcomesTopic string
	acks                                      *kafka.Acks
	dead                                      *kafka.DeadLetters

	queue *deferred.Queue
	gate  *gate.Gate
	// crowding holds the partitions that are paused until Postgres has caught up.
	crowding map[kafka.Partition]bool
	// consumer is set by the first call of Handle, and opened whenever the gate may admit more.
	consumer atomic.Pointer[kafka.Consumer]
	opened   atomic.Bool

	version     int64
	refreshedAt time.Time
	index       *index
	schemas     map[string]*eventschema.Schema
	seen        *dedupe.Seen
	erasures    erasures

	// Reused from event to event.
	matched []*subscriber
	headers []event.Header

	metrics              metrics
	filterLog, sourceLog zerolog.Logger
}

// Run is the stage.
func Run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	return kafka.Supervise(ctx, s.Kafka, rt.Monitor, s.Sources.SourceTopics, func(ctx context.Context) error { return run(ctx, s, rt) })
}

func run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	topics := s.Kafka.Topics()
	f := &fanout{
		rt: rt, forms: s.Forms, topics: topics, reads: s.Sources.Reads(topics),
		eventsTopic: topics.Events(), requeuedTopic: topics.Requeued(), outcomesTopic: topics.Outcomes(),
		acks: kafka.NewAcks(), dead: kafka.NewDeadLetters(topics, rt.Monitor), queue: deferred.NewQueue(), crowding: map[kafka.Partition]bool{}, index: newIndex(), seen: dedupe.New(), erasures: erasures{},
		filterLog:      rt.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Second}),
		sourceLog:      rt.Log.Sample(&zerolog.BurstSampler{Burst: 3, Period: time.Minute}),
		sourcesChanged: make(chan struct{}, 1), held: map[kafka.Partition]*held{},
	}
	f.metrics = newMetrics(rt, f.queue)
	schemas, err := registry.Open(s.Registry, rt.Monitor)
	if err != nil {
		return err
	}
	defer schemas.Close()
	f.reader = schemas.Reader()
	if f.outcomes, err = kafka.NewStageClient(s.Kafka, rt.Monitor, "outcomes", kafka.Lingering()); err != nil {
		return err
	}
	defer f.outcomes.Close()
	required := append([]string{topics.Deliveries(), topics.Load(), topics.Outcomes(), topics.Dead()}, f.reads...)
	if err := kafka.RequireTopics(ctx, rt.Monitor, f.outcomes, required...); err != nil {
		return err
	}
	if f.gate, err = gate.Open(s.Kafka, rt.Monitor, func() { f.opened.Store(true); f.wake() }); err != nil {
		return err
	}
	defer f.gate.Close()
	f.gate.CopyPayloads = s.CopyPayloads
	if f.store, err = postgres.OpenForStage(ctx, s.Postgres, rt.Monitor); err != nil {
		return err
	}
	defer f.store.Close()
	rt.Needs(monitor.Postgres, f.store.Ping)
	if err := f.refresh(ctx, nil, nil); err != nil {
		return err
	}
	live, err := f.findLive(ctx)
	if err != nil {
		return err
	}
	f.subscribed.Store(&live)

	running, stop := context.WithCancel(ctx)
	var loops sync.WaitGroup
	var failure error
	loops.Go(func() { f.followSources(running) })
	loops.Go(func() {
		defer stop()
		failure = daemon.Stopped(running, f.keepLoading(running))
	})
	err = kafka.Consume(running, s.Kafka, rt.Monitor, f, commitInterval, kgo.ConsumeTopics(live.With(f.reads)...), kgo.FetchMaxWait(fetchWait))
	stop()
	loops.Wait()
	if failure != nil {
		return failure
	}
	return err
}

func (f *fanout) wake() {
	if c := f.consumer.Load(); c != nil {
		c.Wake()
	}
}

// Handle implements kafka.Handler.
func (f *fanout) Handle(ctx context.Context, c *kafka.Consumer, batches []kafka.Batch) (kafka.Next, error) {
	f.consumer.Store(c)
	for _, batch := range batches {
		c.Behind(batch.Records[0].Timestamp)
	}
	// Asking after the poll means that every endpoint created before one of these events was published is known.
	if assigned := c.TakeAssigned(); len(batches)+len(assigned) > 0 || time.Since(f.refreshedAt) > configInterval {
		if err := f.refresh(ctx, assigned, batches); err != nil {
			return kafka.Next{}, err
		}
	}
	now := time.Now()
	retryAt, err := f.takeAll(ctx, c, batches, now)
	if err != nil {
		return kafka.Next{}, err
	}
	pass, err := f.queue.Serve(f.erasures.filter(&expander{fanout: f, ctx: ctx}), f.opened.Swap(false), now)
	f.gate.Flush(ctx)
	if pass.Changed {
		c.Changed()
	}
	next := f.pace(c, pass, batches)
	next.Wake = kafka.Earlier(kafka.Earlier(next.Wake, retryAt), now.Add(sourceInterval))
	return next, err
}

// refresh waits for as long as Postgres is down: matching against old configuration would lose events.
func (f *fanout) refresh(ctx context.Context, assigned []kafka.Partition, batches []kafka.Batch) error {
	return f.rt.Retry(ctx, monitor.Postgres, "read the configuration", func(ctx context.Context) error {
		if len(assigned) > 0 {
			if err := f.store.EndStalled(ctx, "deferred", "read_offsets", "seen_events"); err != nil {
				return err
			}
			left, err := deferred.Summarize(ctx, f.store, assigned)
			if err != nil {
				return err
			}
			f.queue.Own(assigned, left)
		}
		for _, batch := range batches {
			if err := f.seen.Load(ctx, f.store, batch.Partition); err != nil {
				return err
			}
		}
		changes, err := f.store.ChangesSince(ctx, f.version)
		if err != nil {
			return err
		}
		if changes.Whole {
			f.index = newIndex()
			f.queue.ResetLimits()
		}
		if changes.Version != f.version {
			if err := f.loadErasures(ctx, f.version); err != nil {
				return err
			}
		}
		for _, e := range changes.Endpoints {
			f.index.put(e)
		}
		f.queue.Configure(changes.Tenants)
		if changes.Catalogue != nil {
			if err := f.loadCatalogue(ctx, changes.Catalogue); err != nil {
				return err
			}
		}
		f.version, f.refreshedAt = changes.Version, time.Now()
		return nil
	})
}

// Checkpoint implements kafka.Handler.
func (f *fanout) Checkpoint() func(context.Context) error {
	deliveries, outcomes, seen, waiting := f.gate.Checkpoint(), f.acks, f.seen.Cut(time.Now()), f.queue.Cut()
	f.acks = kafka.NewAcks()
	if len(f.crowding) > 0 {
		f.wake() // the next update can be read while this one is saved
	}
	return func(ctx context.Context) error {
		kafka.SendNow(ctx, f.outcomes)
		if err := deliveries.Wait(ctx); err != nil {
			return err
		}
		if err := outcomes.Wait(ctx); err != nil {
			return err
		}
		if err := f.rt.Retry(ctx, monitor.Postgres, "save deferred work", func(ctx context.Context) error { return waiting.Save(ctx, f.store) }); err != nil {
			return err
		}
		if f.queue.Saved(waiting); len(waiting.Add) > 0 {
			f.wake()
		}
		return f.rt.Retry(ctx, monitor.Postgres, "save recent event IDs", func(ctx context.Context) error { return seen.Save(ctx, f.store) })
	}
}

// Forget implements kafka.Handler.
func (f *fanout) Forget(p kafka.Partition) {
	f.release(p)
	delete(f.crowding, p)
	f.seen.Forget(p)
	f.queue.Forget(p)
}
