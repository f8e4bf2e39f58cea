package kafka

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Acks follows a set of writes, so that their cause is committed only once Kafka has them all.
type Acks struct {
	// pending counts unanswered writes, plus one until Wait is called.
	pending atomic.Int64
	failure atomic.Pointer[error]
	done    chan struct{}
	promise func(*kgo.Record, error)
}

// NewAcks starts an empty set.
func NewAcks() *Acks {
	a := &Acks{done: make(chan struct{})}
	a.pending.Store(1)
	a.promise = a.Answered
	return a
}

// Produce adds a write. It blocks while the client's buffer is full.
func (a *Acks) Produce(ctx context.Context, client *kgo.Client, r *kgo.Record) {
	a.Add()
	client.Produce(ctx, r, a.promise)
}

// Add counts a write that the caller makes itself. Its promise must call Answered.
func (a *Acks) Add() { a.pending.Add(1) }

// Answered is the promise of a write.
func (a *Acks) Answered(r *kgo.Record, err error) {
	if err != nil {
		failure := fmt.Errorf("write to topic %s: %w", r.Topic, err)
		a.failure.CompareAndSwap(nil, &failure)
	}
	if a.pending.Add(-1) == 0 {
		close(a.done)
	}
}

// Wait closes the set, and returns when every write is acknowledged, or with the first failure. Call it once.
func (a *Acks) Wait(ctx context.Context) error {
	a.Answered(nil, nil)
	select {
	case <-a.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	if failure := a.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}
