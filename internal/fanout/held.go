package fanout

import (
	"context"
	"errors"
	"time"

	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

const (
	// maxHeld bounds the bytes of all held records. Past it, a held partition is paused with its next batch. Pausing at
	// once would be simpler, but resuming waits out a fetch, and most schemas come in milliseconds.
	maxHeld = 16 << 20
	// A held partition is tried again after a quarter of the time that it has waited, within these bounds.
	soonestRetry, latestRetry = 5 * time.Millisecond, 250 * time.Millisecond
)

// held is what has been polled from a partition whose first record waits for its schema. Other partitions go on.
type held struct {
	batches        []kafka.Batch
	bytes          int
	paused         bool
	since, retryAt time.Time
}

// takeAll takes the held records that can now be read, and then the new ones. It returns when to try the rest again.
func (f *fanout) takeAll(ctx context.Context, c *kafka.Consumer, polled []kafka.Batch, now time.Time) (retryAt time.Time, err error) {
	for _, batch := range polled {
		if f.held[batch.Partition] == nil {
			if err := f.takeBatch(ctx, c, &batch, now); err != nil {
				return retryAt, err
			}
		}
		if len(batch.Records) > 0 {
			f.hold(c, batch, now)
		}
	}
	for p, h := range f.held {
		if !now.Before(h.retryAt) {
			if err := f.retry(ctx, c, h, now); err != nil {
				return retryAt, err
			}
		}
		if len(h.batches) > 0 {
			retryAt = kafka.Earlier(retryAt, h.retryAt)
			continue
		}
		if f.release(p); h.paused && !f.crowding[p] {
			c.Resume(p)
		}
	}
	return retryAt, nil
}

// takeBatch leaves in the batch the records from the first that has to wait.
func (f *fanout) takeBatch(ctx context.Context, c *kafka.Consumer, batch *kafka.Batch, now time.Time) error {
	all := batch.Records
	for ; len(batch.Records) > 0; batch.Records = batch.Records[1:] {
		if err := f.take(ctx, batch, batch.Records[0], now); errors.Is(err, source.ErrWait) {
			break
		} else if err != nil {
			return err
		}
	}
	if taken := len(all) - len(batch.Records); taken > 0 {
		c.Done(all[taken-1])
		if batch.Partition.Topic != f.requeuedTopic { // history knows of those deliveries
			f.queue.Took(deferred.Span{Partition: batch.Partition, TopicID: batch.TopicID, Range: kafka.Range{From: all[0].Offset, To: all[taken-1].Offset + 1}})
		}
	}
	return nil
}

func (f *fanout) hold(c *kafka.Consumer, batch kafka.Batch, now time.Time) {
	h := f.held[batch.Partition]
	if h == nil {
		h = &held{since: now, retryAt: now.Add(soonestRetry)}
		f.held[batch.Partition] = h
		f.metrics.heldPartitions.Inc()
	}
	h.batches = append(h.batches, batch)
	for _, r := range batch.Records {
		const overhead = 200
		size := len(r.Key) + len(r.Value) + overhead
		for _, header := range r.Headers {
			size += len(header.Key) + len(header.Value)
		}
		h.bytes, f.heldBytes = h.bytes+size, f.heldBytes+size
	}
	if f.heldBytes > maxHeld && !h.paused {
		h.paused = true
		c.Pause(batch.Partition)
	}
}

func (f *fanout) retry(ctx context.Context, c *kafka.Consumer, h *held, now time.Time) error {
	for ; len(h.batches) > 0; h.batches = h.batches[1:] {
		first := &h.batches[0]
		c.Behind(first.Records[0].Timestamp)
		before := len(first.Records)
		if err := f.takeBatch(ctx, c, first, now); err != nil {
			return err
		}
		if len(first.Records) < before {
			h.since = now
		}
		if len(first.Records) > 0 {
			h.retryAt = now.Add(min(max(now.Sub(h.since)/4, soonestRetry), latestRetry))
			break
		}
		*first = kafka.Batch{}
	}
	return nil
}

func (f *fanout) release(p kafka.Partition) {
	if h := f.held[p]; h != nil {
		f.heldBytes -= h.bytes
		f.metrics.heldPartitions.Dec()
		delete(f.held, p)
	}
}
