package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

const (
	maxPublishers = 256
	// window is how many deliveries may be on their way at the top rate: enough to keep every stage busy, and few
	// enough that the run ends soon after the publishing does.
	window      = 20_000
	windowBytes = 256 << 20
	// tick is the time between two requests at a set rate.
	tick = 10 * time.Millisecond

	// stallLimit is how long nothing may arrive before the rest counts as lost.
	stallLimit   = 30 * time.Second
	historyLimit = 2 * time.Second
)

var (
	errHistoryLate = errors.New("history was late")
	errLedgerFull  = fmt.Errorf("a measurement can keep track of %d deliveries; choose a shorter --duration", maxDeliveries)
)

// publish sends the round's next events in one request.
func (r *rig) publish(ctx context.Context, l *ledger, count int) error {
	first, ok := l.reserve(count)
	if !ok {
		return errLedgerFull
	}
	a := l.audience
	body := make([]byte, 0, count*(len(a.payloads[0])+128))
	for n := first; n < first+count; n++ {
		body = fmt.Appendf(body, `{"tenant":"%s","type":"%s","id":"%s","data":%s}`+"\n",
			a.tenant(n%a.tenants), eventTypes[n%len(eventTypes)], l.eventID(n), a.payloads[n%len(a.payloads)])
	}
	if a.kafkaKey != "" {
		var records []*kgo.Record
		for line := range bytes.Lines(body) {
			records = append(records, &kgo.Record{Topic: r.topics.Events(), Key: []byte(a.kafkaKey), Value: line})
		}
		return r.producer.ProduceSync(ctx, records...).FirstErr()
	}
	_, err := r.api.Publish(ctx, body)
	return err
}

func (r *rig) batchSize(wanted int) int {
	return max(1, min(wanted, 2000/r.Workload.FanOut, (1<<20)/r.Workload.PayloadBytes))
}

// flood publishes as fast as the deliveries arrive.
func (r *rig) flood(ctx context.Context, l *ledger, duration time.Duration) error {
	return r.floodWith(ctx, l, duration, r.publish)
}

// sender publishes a round's next events.
type sender func(ctx context.Context, l *ledger, count int) error

func (r *rig) floodWith(ctx context.Context, l *ledger, duration time.Duration, publish sender) error {
	return r.floodWithin(ctx, l, duration, publish, r.batchSize(r.Workload.Batch), int64(min(window, windowBytes/r.Workload.PayloadBytes)))
}

// floodWithin is flood with so many events in a request, and so many deliveries on their way.
func (r *rig) floodWithin(ctx context.Context, l *ledger, duration time.Duration, publish sender, batch int, limit int64) error {
	group, ctx := errgroup.WithContext(ctx)
	for range max(2, 32/batch) {
		group.Go(func() error {
			for time.Since(l.began) < duration && ctx.Err() == nil {
				if l.outstanding() >= limit {
					monitor.Sleep(ctx, tick)
				} else if err := publish(ctx, l, batch); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	return group.Wait()
}

// pace publishes so many deliveries a second, whether or not earlier requests have been answered.
func (r *rig) pace(ctx context.Context, l *ledger, rate int, duration time.Duration) error {
	return r.paceUntil(ctx, l, rate, duration, nil)
}

// paceUntil is pace that also ends when done is closed.
func (r *rig) paceUntil(ctx context.Context, l *ledger, rate int, duration time.Duration, done <-chan struct{}) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxPublishers)
	sent := 0
	for at := tick; at <= duration && monitor.Sleep(ctx, time.Until(l.began.Add(at))); at += tick {
		due := max(1, int(at.Milliseconds())*rate/1000/l.audience.fanOut)
		if count := due - sent; count > 0 {
			group.Go(func() error { return r.publish(ctx, l, count) })
		}
		sent = due
		select {
		case <-done:
			duration = 0
		default:
		}
	}
	err := context.Cause(ctx)
	return errors.Join(group.Wait(), err)
}

// await polls until count has reached its goal, and gives up when it has stopped rising.
func (r *rig) await(ctx context.Context, what string, goal int64, every time.Duration, count func() (int64, error)) error {
	best, rose := int64(math.MinInt64), time.Now()
	for {
		now, err := count()
		if err = errors.Join(err, r.stages.Crashes()); err != nil || now >= goal {
			return err
		}
		if now > best {
			best, rose = now, time.Now()
		}
		if time.Since(rose) > stallLimit {
			return fmt.Errorf("only %d of %d %s, and no more for %s", now, goal, what, stallLimit)
		}
		if !monitor.Sleep(ctx, every) {
			return ctx.Err()
		}
	}
}

// settle waits for every delivery of the round, and adds what went wrong to the report.
func (r *rig) settle(ctx context.Context, l *ledger) error {
	err := r.await(ctx, "deliveries arrived", l.expected(), tick, func() (int64, error) { return l.received.Load(), nil })
	if ctx.Err() != nil {
		return ctx.Err()
	}
	r.report.Lost += l.outstanding()
	r.report.Repeated += l.repeated.Load()
	if misrouted := l.misrouted.Load(); misrouted > 0 {
		err = errors.Join(err, fmt.Errorf("%d deliveries went to the wrong endpoint", misrouted))
	}
	return err
}

// awaitHistory returns how long after the round's last receipt the first query began that found all of it.
func (r *rig) awaitHistory(ctx context.Context, l *ledger) (delay time.Duration, err error) {
	err = r.await(ctx, "deliveries are in history", l.expected(), 100*time.Millisecond, func() (int64, error) {
		delay = time.Since(l.began) - l.elapsed()
		return r.history.Delivered(ctx, l.prefix)
	})
	return delay, err
}
