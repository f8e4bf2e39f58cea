// Package deliverer is the stage that signs and sends. Package lane decides what is sent when; this one does the I/O.
package deliverer

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/google/uuid"
	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/notice"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

// Settings configure the stage.
type Settings struct {
	Kafka    kafka.Settings       `embed:""`
	Postgres postgres.Settings    `embed:""`
	Keys     postgres.KeySettings `embed:""`
	Tiers    tier.Settings        `embed:""`
	Egress   egress.Settings      `embed:""`
	Limits   `embed:""`
}

// Limits bound the lanes. The defaults are meant to need no tuning.
type Limits struct {
	MaxRequests        int           `default:"4096" help:"Maximum open requests for this instance, across all endpoints. Each 16 KiB of payload counts as one more request."`
	DefaultConcurrency int           `default:"32" help:"Maximum open requests to an endpoint that does not set max_concurrency."`
	BacklogMaxAge      time.Duration `default:"72h" help:"How long a delivery may wait in the backlog before it is exhausted."`
}

func (s Limits) check() error {
	switch {
	case s.MaxRequests < 8:
		return errors.New("--max-requests must be at least 8, so that slow endpoints can be held to a share of it")
	case s.DefaultConcurrency < 1:
		return errors.New("--default-concurrency must be at least 1")
	case s.BacklogMaxAge <= 0:
		return errors.New("--backlog-max-age must be more than 0")
	}
	return nil
}

type deliverer struct {
	rt       *daemon.Runtime
	settings Settings
	topics   kafka.Topics
	// The names of the two topics that every delivery touches.
	deliveriesTopic, outcomesTopic string

	lanes *lane.Scheduler
	group *kafka.Group
	// reporter writes the load, which must not linger with the outcomes.
	producer, reporter *kgo.Client
	store              *postgres.Store
	backlog            *backlog.Store
	keys               *keyring.Keyring
	http               *egress.Client
	relay              *notice.Relay
	dead               *kafka.DeadLetters
	metrics            *metrics
	failureLog         zerolog.Logger

	// work lasts until the partitions have been handed over. Its cause is the failure that stopped the stage.
	work context.Context
	fail context.CancelCauseFunc
	jobs workers

	config configWatch
	intake intake
	// Each keeps one kind of write in order between its loop and a hand-over.
	committing, claiming sync.Mutex
	reporting            chan struct{}
	// flush asks for the outcomes to be sent now.
	flush chan struct{}
}

// Run is the stage. When ctx ends it hands its partitions over, and finishes the open requests before it returns.
func Run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	if err := s.check(); err != nil {
		return err
	}
	tiers := s.Kafka.Topics().Retries(s.Tiers.RetryTiers)
	return kafka.Supervise(ctx, s.Kafka, rt.Monitor, tiers, func(ctx context.Context) error { return run(ctx, s, rt) })
}

func run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	topics := s.Kafka.Topics()
	d := &deliverer{
		rt: rt, settings: s, topics: topics, deliveriesTopic: topics.Deliveries(), outcomesTopic: topics.Outcomes(),
		dead: kafka.NewDeadLetters(topics, rt.Monitor), reporting: make(chan struct{}, 1), flush: make(chan struct{}, 1),
		failureLog: rt.Log.Sample(&zerolog.BurstSampler{Burst: 10, Period: time.Second}),
	}
	var err error
	if d.http, err = egress.New(s.Egress); err != nil {
		return err
	}
	defer d.http.Close()
	if d.producer, err = kafka.NewStageClient(s.Kafka, rt.Monitor, "outcomes", kafka.Lingering()); err != nil {
		return err
	}
	defer d.producer.Close()
	if d.reporter, err = kafka.NewStageClient(s.Kafka, rt.Monitor, "load"); err != nil {
		return err
	}
	defer d.reporter.Close()
	topicID, err := d.checkTopics(ctx)
	if err != nil {
		return err
	}
	if d.store, err = postgres.OpenForStage(ctx, s.Postgres, rt.Monitor); err != nil {
		return err
	}
	defer d.store.Close()
	if d.keys, err = d.store.Keyring(ctx, s.Keys); err != nil {
		return err
	}
	d.backlog, d.relay = backlog.New(d.store, topicID), notice.NewRelay(d.store, d.producer, topics)
	return d.run(ctx)
}

// checkTopics returns the ID of the deliveries topic.
func (d *deliverer) checkTopics(ctx context.Context) (id uuid.UUID, err error) {
	if err := kafka.RequireTopics(ctx, d.rt.Monitor, d.producer, d.deliveriesTopic, d.outcomesTopic, d.topics.Events(), d.topics.Load(), d.topics.Dead()); err != nil {
		return id, err
	}
	if err := kafka.RequireTiers(ctx, d.rt.Monitor, d.producer, d.topics, d.settings.Tiers.RetryTiers); err != nil {
		return id, err
	}
	err = d.rt.Retry(ctx, monitor.Kafka, "describe the deliveries topic", func(ctx context.Context) error {
		details, err := kadm.NewClient(d.producer).ListTopics(ctx, d.deliveriesTopic)
		id = uuid.UUID(details[d.deliveriesTopic].ID)
		return errors.Join(err, details.Error())
	})
	return id, err
}

func (d *deliverer) run(ctx context.Context) error {
	d.work, d.fail = context.WithCancelCause(context.WithoutCancel(ctx))
	defer d.fail(nil)
	d.jobs.start(d.carryOut)
	longest := d.settings.Tiers.RetryTiers.Distinct()
	d.lanes = lane.New(lane.Options{
		MaxRequests: d.settings.MaxRequests,
		Concurrency: d.settings.DefaultConcurrency,
		MaxAge:      d.settings.BacklogMaxAge,
		MaxPause:    min(time.Minute, longest[len(longest)-1].Delay),
		Start:       d.jobs.hand,
		Runnable:    runnable,
		Cores:       runtime.GOMAXPROCS(0),
		Flush:       func() { signal(d.flush) },
	}, func(e *endpoint.Endpoint) (endpoint.Credentials, error) { return e.Open(d.keys) })
	d.metrics = newMetrics(d.rt, d.lanes)
	d.config.start()
	if err := d.rt.Retry(ctx, monitor.Postgres, "read the configuration", d.refresh); err != nil {
		return err
	}

	running, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(d.work, stop)
	d.intake.start(running)
	var err error
	d.committing.Lock() // a callback must not find the deliverer without its group
	d.group, err = kafka.Join(d.settings.Kafka, d.rt.Monitor, d, kgo.ConsumeTopics(d.deliveriesTopic))
	d.committing.Unlock()
	if err != nil {
		return err
	}
	kafka.ReportLag(d.rt.Monitor, d.intake.oldest)
	d.rt.MarkStarted()

	var loops sync.WaitGroup
	loops.Go(d.watchConfig)
	loops.Go(d.keepBacklog)
	loops.Go(d.keepCommitting)
	loops.Go(d.keepReporting)
	loops.Go(d.keepReportingLoad)
	loops.Go(d.keepTakingTurns)
	loops.Go(func() {
		for d.await(d.flush) {
			kafka.SendNow(d.work, d.producer)
		}
	})
	loops.Go(func() { d.relay.Run(d.work, d.rt.Monitor) })
	for running.Err() == nil {
		if err := d.poll(running); err != nil && running.Err() == nil {
			d.fail(err)
		}
	}

	d.handOver(d.lanes.Partitions())
	leaving, cancel := context.WithTimeout(context.WithoutCancel(ctx), 3*time.Second)
	defer cancel()
	d.group.Leave(leaving)
	d.awaitLoans()
	failure := context.Cause(d.work)
	d.fail(nil)
	loops.Wait()
	d.jobs.wait()
	if failure != nil {
		return fmt.Errorf("stopped with its unfinished deliveries left for the next owner: %w", failure)
	}
	return nil
}

// retry is Runtime.Retry for a loop that lasts as long as the work. It reports whether the step succeeded.
func (d *deliverer) retry(server monitor.Server, doing string, step func(context.Context) error) bool {
	err := d.rt.Retry(d.work, server, doing, step)
	if err != nil {
		d.fail(err)
	}
	return err == nil
}

// await reports whether a signal came before the work ended.
func (d *deliverer) await(signal <-chan struct{}) bool {
	select {
	case <-signal:
		return true
	case <-d.work.Done():
		return false
	}
}
