// Package retrier is the stage that holds each failed delivery until it is due, and then returns it to the deliverer.
//
// A tier has one delay, so each of its partitions is in order of due time, and only the head needs watching.
package retrier

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/store/gate"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

const (
	commitInterval = 250 * time.Millisecond
	// maxHeldBytes is how far a partition is read ahead of what is due. The rest waits in Kafka.
	maxHeldBytes = 256 << 10
	// fetchWait bounds how late a retry can be because its partition had been paused.
	fetchWait = 400 * time.Millisecond
	// gather is the least wait for a retry to fall due. Without it, a steady stream of them costs a write each.
	gather = 100 * time.Millisecond
)

// Settings configure the stage.
type Settings struct {
	Kafka kafka.Settings `embed:""`
	Tiers tier.Settings  `embed:""`
}

type waiting struct {
	record *kgo.Record
	due    time.Time
	tenant string
	// unusable is why the record goes to the dead letters instead.
	unusable error
}

type queue struct {
	tier   string
	held   []waiting
	bytes  int
	paused bool
}

type retrier struct {
	client *kgo.Client
	topics kafka.Topics
	acks   *kafka.Acks
	dead   *kafka.DeadLetters
	queues map[kafka.Partition]*queue
	gate   *gate.Gate

	returned *prometheus.CounterVec
	overdue  *prometheus.GaugeVec
	// lateness is the worst in each tier in the latest call of Handle.
	lateness map[string]time.Duration
}

// Run is the stage. It reads every retry topic under the prefix, so a change of tiers strands nothing.
func Run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	tiers := s.Kafka.Topics().Retries(s.Tiers.RetryTiers)
	return kafka.Supervise(ctx, s.Kafka, rt.Monitor, tiers, func(ctx context.Context) error { return run(ctx, s, rt) })
}

func run(ctx context.Context, s Settings, rt *daemon.Runtime) error {
	topics := s.Kafka.Topics()
	r := &retrier{
		topics: topics, acks: kafka.NewAcks(), dead: kafka.NewDeadLetters(topics, rt.Monitor),
		queues: map[kafka.Partition]*queue{}, lateness: map[string]time.Duration{},
		returned: rt.Metrics.NewCounterVec(prometheus.CounterOpts{
			Name: "hookflume_retries_returned_total", Help: "Retries that came due and went back to the deliverer.",
		}, []string{"tier"}),
		overdue: rt.Metrics.NewGaugeVec(prometheus.GaugeOpts{
			Name: "hookflume_retry_overdue_seconds", Help: "How long past their due time the retries now leaving a tier are.",
		}, []string{"tier"}),
	}
	for _, t := range s.Tiers.RetryTiers {
		r.returned.WithLabelValues(t.Name)
		r.overdue.WithLabelValues(t.Name)
	}
	var err error
	if r.client, err = kafka.NewStageClient(s.Kafka, rt.Monitor, "requeued"); err != nil {
		return err
	}
	defer r.client.Close()
	if err := kafka.RequireTopics(ctx, rt.Monitor, r.client, topics.Deliveries(), topics.Requeued(), topics.Load(), topics.Dead()); err != nil {
		return err
	}
	if err := kafka.RequireTiers(ctx, rt.Monitor, r.client, topics, s.Tiers.RetryTiers); err != nil {
		return err
	}
	if r.gate, err = gate.Open(s.Kafka, rt.Monitor, nil); err != nil {
		return err
	}
	defer r.gate.Close()
	return kafka.Consume(ctx, s.Kafka, rt.Monitor, r, commitInterval,
		kgo.ConsumeRegex(), kgo.ConsumeTopics(topics.RetryPattern()), kgo.FetchMaxWait(fetchWait))
}

// Handle implements kafka.Handler.
func (r *retrier) Handle(ctx context.Context, c *kafka.Consumer, batches []kafka.Batch) (next kafka.Next, err error) {
	for _, batch := range batches {
		if err := r.hold(batch); err != nil {
			return next, err
		}
	}
	now := time.Now()
	for name := range r.lateness {
		r.lateness[name] = 0
	}
	for partition, q := range r.queues {
		r.release(ctx, c, q, now)
		if len(q.held) > 0 {
			next.Wake = kafka.Earlier(next.Wake, q.held[0].due)
		}
		switch {
		case !q.paused && q.bytes > maxHeldBytes:
			q.paused = true
			c.Pause(partition)
		case q.paused && q.bytes < maxHeldBytes/2:
			q.paused = false
			c.Resume(partition)
		}
	}
	r.gate.Flush(ctx)
	if soonest := now.Add(gather); !next.Wake.IsZero() && next.Wake.Before(soonest) {
		next.Wake = soonest
	}
	for name, late := range r.lateness {
		r.overdue.WithLabelValues(name).Set(late.Seconds())
		if late > 0 {
			next.Wake = kafka.Earlier(next.Wake, now.Add(time.Second)) // to bring the gauge back down
		}
	}
	return next, nil
}

func (r *retrier) hold(batch kafka.Batch) error {
	q := r.queues[batch.Partition]
	if q == nil {
		t, _ := r.topics.Tier(batch.Partition.Topic)
		q = &queue{tier: t.Name}
		r.queues[batch.Partition] = q
	}
	for _, polled := range batch.Records {
		// A copy, because a record that waits for hours would pin the whole fetch that it came in.
		w := waiting{record: &kgo.Record{
			Topic: polled.Topic, Partition: polled.Partition, Offset: polled.Offset, Attrs: polled.Attrs,
			Key: bytes.Clone(polled.Key), Value: bytes.Clone(polled.Value),
		}}
		d, err := record.DecodeDelivery(polled.Value)
		if errors.Is(err, record.ErrNewerFormat) {
			return fmt.Errorf("%s at offset %d: %w", batch.Partition, polled.Offset, err)
		}
		w.due, w.tenant, w.unusable = record.Time(d.GetNotBefore()), d.GetEvent().GetTenant(), err
		q.held = append(q.held, w)
		q.bytes += len(polled.Value) + 1
	}
	return nil
}

func (r *retrier) release(ctx context.Context, c *kafka.Consumer, q *queue, now time.Time) {
	for len(q.held) > 0 && !q.held[0].due.After(now) {
		w := q.held[0]
		q.held[0] = waiting{}
		q.held, q.bytes = q.held[1:], q.bytes-len(w.record.Value)-1
		switch {
		case w.record.Attrs.IsControl():
		case w.unusable != nil:
			r.acks.Produce(ctx, r.client, r.dead.For(w.record, w.unusable.Error()))
		default:
			if !w.due.IsZero() {
				c.Behind(w.due)
				r.lateness[q.tier] = max(r.lateness[q.tier], now.Sub(w.due))
			}
			r.send(ctx, w)
			r.returned.WithLabelValues(q.tier).Inc()
		}
		c.Done(w.record)
	}
}

// send returns a retry straight to the deliverer if that has room for its tenant, which needs neither fanout nor Postgres.
// Otherwise it is part of a wave, and waits in fanout for the tenant's turn.
func (r *retrier) send(ctx context.Context, w waiting) {
	key, value := w.record.Key, w.record.Value
	if !r.gate.Send(ctx, w.tenant, 1, share.Cost(len(value)), key, value) {
		r.acks.Produce(ctx, r.client, &kgo.Record{Topic: r.topics.Requeued(), Key: key, Value: value})
	}
}

// Checkpoint implements kafka.Handler.
func (r *retrier) Checkpoint() func(context.Context) error {
	acks, deliveries := r.acks, r.gate.Checkpoint()
	r.acks = kafka.NewAcks()
	return func(ctx context.Context) error { return errors.Join(deliveries.Wait(ctx), acks.Wait(ctx)) }
}

// Forget implements kafka.Handler.
func (r *retrier) Forget(p kafka.Partition) { delete(r.queues, p) }
