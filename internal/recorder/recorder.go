// Package recorder is the stage that copies outcomes into ClickHouse, in batches bounded by rows, bytes and time.
package recorder

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Larger batches cost ClickHouse less. The interval is as long as the promise of a row within 2 s allows.
const (
	interval = 750 * time.Millisecond
	maxRows  = 50_000
	maxBytes = 16 << 20

	writeTimeout = time.Minute
)

// Settings configure the stage.
type Settings struct {
	Kafka   kafka.Settings   `embed:""`
	History history.Settings `embed:""`
}

type recorder struct {
	rt      *daemon.Runtime
	store   *history.Store
	client  *kgo.Client
	acks    *kafka.Acks
	dead    *kafka.DeadLetters
	decoder record.OutcomeDecoder
	// One batch fills while the other is written. Checkpoints do not overlap, so two are enough.
	filling, spare *history.Batch
	erased         history.Erased

	rows    prometheus.Counter
	seconds prometheus.Histogram
}

// Run is the stage.
func Run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	return kafka.Supervise(ctx, s.Kafka, rt.Monitor, nil, func(ctx context.Context) error { return run(ctx, s, rt) })
}

func run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	topics := s.Kafka.Topics()
	r := &recorder{
		rt: rt, acks: kafka.NewAcks(), dead: kafka.NewDeadLetters(topics, rt.Monitor), filling: history.NewBatch(), spare: history.NewBatch(),
		rows: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_history_rows_total", Help: "Rows written to ClickHouse.",
		}),
		seconds: rt.Metrics.NewHistogram(prometheus.HistogramOpts{
			Name: "hookflume_history_write_seconds", Help: "Time taken to write one batch to ClickHouse.",
		}),
	}
	var err error
	if r.client, err = kafka.NewStageClient(s.Kafka, rt.Monitor, "dead"); err != nil {
		return err
	}
	defer r.client.Close()
	if err := kafka.RequireTopics(ctx, rt.Monitor, r.client, topics.Outcomes(), topics.Dead()); err != nil {
		return err
	}
	if r.store, err = history.Open(s.History.ClickHouseURL); err != nil {
		return err
	}
	defer r.store.Close()
	if err := rt.Retry(ctx, monitor.ClickHouse, "reach ClickHouse", r.checkSchema); err != nil {
		return err
	}
	rt.Needs(monitor.ClickHouse, r.store.Ping)
	return kafka.Consume(ctx, s.Kafka, rt.Monitor, r, interval, kgo.ConsumeTopics(topics.Outcomes()))
}

func (r *recorder) checkSchema(ctx context.Context) error {
	err := r.store.CheckSchema(ctx)
	if errors.Is(err, history.ErrNotMigrated) || errors.Is(err, history.ErrNewerSchema) {
		return monitor.Permanent(err)
	}
	if history.Refused(err) || monitor.Untrusted(err) {
		return monitor.Permanent(fmt.Errorf("access to ClickHouse was refused; check --clickhouse-url: %w", err))
	}
	return err
}

// Handle implements kafka.Handler.
func (r *recorder) Handle(ctx context.Context, c *kafka.Consumer, batches []kafka.Batch) (kafka.Next, error) {
	for _, batch := range batches {
		c.Behind(batch.Records[0].Timestamp)
		for _, polled := range batch.Records {
			if polled.Attrs.IsControl() {
				continue
			}
			outcome, err := r.decoder.Decode(polled.Value)
			if errors.Is(err, record.ErrNewerFormat) {
				return kafka.Next{}, fmt.Errorf("%s at offset %d: %w", batch.Partition, polled.Offset, err)
			}
			if err == nil {
				err = r.filling.Add(outcome)
			}
			if err != nil {
				r.acks.Produce(ctx, r.client, r.dead.For(polled, err.Error()))
			}
		}
		c.Done(batch.Records[len(batch.Records)-1])
	}
	next := kafka.Next{Commit: r.filling.Rows() >= maxRows || r.filling.Bytes() >= maxBytes}
	if len(batches) > 0 && !slices.ContainsFunc(batches, func(b kafka.Batch) bool { return !b.Last }) {
		next.Rest = kafka.Linger // its writers come no more often, and this makes one fetch serve them all
	}
	return next, nil
}

// Checkpoint implements kafka.Handler.
func (r *recorder) Checkpoint() func(context.Context) error {
	batch, acks := r.filling, r.acks
	r.filling, r.spare, r.acks = r.spare, r.filling, kafka.NewAcks()
	return func(ctx context.Context) error {
		err := r.rt.Retry(ctx, monitor.ClickHouse, "write history", func(ctx context.Context) error {
			ctx, cancel := context.WithTimeout(ctx, writeTimeout)
			defer cancel()
			defer prometheus.NewTimer(r.seconds).ObserveDuration()
			if err := r.erased.Drop(ctx, r.store, batch); err != nil {
				return err
			}
			return r.store.Write(ctx, batch)
		})
		if err != nil {
			return err
		}
		r.rows.Add(float64(batch.Rows()))
		batch.Reset()
		return acks.Wait(ctx)
	}
}

// Forget implements kafka.Handler. Rows are not kept by partition, and writing one twice does no harm.
func (*recorder) Forget(kafka.Partition) {}
