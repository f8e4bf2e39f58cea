package gate

import (
	"context"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// The first delivery of a large event to each deliverer carries the payload. The others name its offset, so they can be
// written only once Kafka has acknowledged it. Until then they wait in one queue, and so does any later record with the
// same key, which keeps each endpoint's order. A record that waits is never a carrier, so no wait is longer than one write.

const maxFollowers = share.Window

// carried names one event's payload on its way to one deliverer.
type carried struct {
	tenant, id          string
	publishedAt, offset int64
	to                  *station
}

// carrier has its fields set when written is closed.
type carrier struct {
	written   chan struct{}
	partition int32
	offset    int64
	err       error
}

// follower is a record that waits for its carrier, or with none for the followers in front of it.
type follower struct {
	ctx     context.Context
	record  *kgo.Record
	promise func(*kgo.Record, error)
	carrier *carrier
}

// carrierFor returns nil if the ticket's record must hold the payload itself, and may then make a carrier of it.
func (g *Gate) carrierFor(t *ticket, e *record.Event) *carrier {
	if g.CopyPayloads || len(e.Data) < record.MinCarriedBytes {
		return nil
	}
	// A partition can move to any deliverer, so during an upgrade all of them must be able to read it.
	g.mu.Lock()
	readable := g.books.allReadCarried(int32(g.partitions.Load()))
	g.mu.Unlock()
	key := carried{e.Tenant, e.Id, e.PublishedAt, e.Offset, t.to}
	if c := g.carriers[key]; c != nil && readable {
		return c
	}
	if readable && !t.behind {
		c, promise := &carrier{written: make(chan struct{})}, t.promise
		g.carriers[key] = c
		t.promise = func(r *kgo.Record, err error) {
			c.partition, c.offset, c.err = r.Partition, r.Offset, err
			close(c.written)
			promise(r, err)
		}
	}
	return nil
}

func (g *Gate) enqueue(ctx context.Context, f follower) {
	g.mu.Lock()
	g.waitingKeys[string(f.record.Key)]++
	g.mu.Unlock()
	select {
	case g.followers <- f:
	case <-ctx.Done():
		f.promise(f.record, ctx.Err())
	}
}

func (g *Gate) sendFollowers(ctx context.Context) {
	for {
		select {
		case f := <-g.followers:
			if g.follow(ctx, f); len(g.followers) == 0 {
				kafka.SendNow(ctx, g.producer)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (g *Gate) follow(ctx context.Context, f follower) {
	key := string(f.record.Key)
	if c := f.carrier; c == nil {
		g.producer.Produce(f.ctx, f.record, f.promise)
	} else if err := g.await(ctx, c); err != nil {
		f.promise(f.record, err)
	} else {
		f.record.Value = record.WithCarrier(f.record.Value, c.partition, c.offset)
		g.producer.Produce(f.ctx, f.record, f.promise)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.waitingKeys[key]--; g.waitingKeys[key] == 0 {
		delete(g.waitingKeys, key)
	}
}

func (g *Gate) await(ctx context.Context, c *carrier) error {
	select {
	case <-c.written:
		return c.err
	default:
	}
	kafka.SendNow(ctx, g.producer) // the followers in front need not wait for this one
	select {
	case <-c.written:
		return c.err
	case <-ctx.Done():
		return ctx.Err()
	}
}
