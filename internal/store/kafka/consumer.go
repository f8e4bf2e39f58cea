package kafka

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// stopGrace is how long a stopping consumer tries to make its work durable. Past it, the next owner repeats that work.
const stopGrace = 10 * time.Second

const maxPollSize = 2000

// Handler is a stage that finishes each partition's records in order. Its methods are never called at the same time,
// but the function that Checkpoint returns runs beside them. Any error stops the stage with nothing further committed.
type Handler interface {
	// Handle works on what was polled, perhaps nothing, and calls Consumer.Done for what it has dealt with.
	Handle(ctx context.Context, c *Consumer, batches []Batch) (Next, error)
	// Checkpoint returns a function that waits until everything done so far is durable.
	Checkpoint() func(context.Context) error
	// Forget drops what is held for a partition that has gone to another instance.
	Forget(Partition)
}

// Next is what a Handler wants to happen before its next batch.
type Next struct {
	// Wake is when to call Handle even if no record has come.
	Wake time.Time
	// Commit asks for a checkpoint at once, because the handler can hold no more.
	Commit bool
	// Hurry asks for one to begin at once, beside the next calls of Handle.
	Hurry bool
	// Full asks for no records. Handle is called again at Wake, or after Consumer.Wake.
	Full bool
	// Rest lets records gather for this long first, which makes for fewer and larger fetches.
	Rest time.Duration
}

// Consumer keeps the one rule for a Handler: an offset is committed only after all that its record caused is durable.
type Consumer struct {
	*Group
	handler Handler
	// work outlives the request to stop by stopGrace. Its cause is the first failure.
	work         context.Context
	fail         context.CancelCauseFunc
	dirty, hurry chan struct{}
	// pollSize shrinks when records are slow to handle, since commits and rebalances wait for Handle.
	pollSize int

	// committing is held from a checkpoint to the end of its commit, and is taken before handling.
	committing sync.Mutex
	// handling guards the handler, done and changed.
	handling sync.Mutex
	done     map[Partition]Commit
	changed  bool

	// wakeMu guards woken, interrupt and assigned.
	wakeMu    sync.Mutex
	woken     bool
	interrupt context.CancelFunc
	assigned  []Partition

	lagMu sync.Mutex
	// The oldest timestamp among records being handled, and among those being committed.
	oldestOpen, oldestCommitting time.Time
}

// Consume runs the handler in its stage's group until ctx ends, with a checkpoint at most once per interval.
func Consume(ctx context.Context, s Settings, mon *monitor.Monitor, handler Handler, interval time.Duration, opts ...kgo.Opt) error {
	outliving, cancel := monitor.Outlive(ctx, stopGrace)
	defer cancel()
	c := &Consumer{handler: handler, dirty: make(chan struct{}, 1), hurry: make(chan struct{}, 1), pollSize: 100, done: map[Partition]Commit{}}
	c.work, c.fail = context.WithCancelCause(outliving)
	defer c.fail(nil)

	c.committing.Lock() // a callback must not find the consumer without its group
	group, err := Join(s, mon, c, append(opts, kgo.BlockRebalanceOnPoll())...)
	c.Group = group
	c.committing.Unlock()
	if err != nil {
		return err
	}
	ReportLag(mon, c.oldest)
	mon.MarkStarted()

	polling, stop := context.WithCancel(ctx)
	defer stop()
	context.AfterFunc(c.work, stop)
	var committer sync.WaitGroup
	committer.Go(func() { c.commitEvery(polling, interval) })
	for next := (Next{Wake: time.Now()}); polling.Err() == nil; {
		next = c.step(polling, next)
	}
	committer.Wait()
	c.commit()
	failure := context.Cause(c.work)
	c.Leave(outliving)
	return failure
}

// poll waits for records, for the handler's time, or for Wake.
func (c *Consumer) poll(ctx context.Context, wanted Next) []Batch {
	ctx, interrupt := context.WithCancel(ctx)
	defer interrupt()
	if !wanted.Wake.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, wanted.Wake)
		defer cancel()
	}
	c.wakeMu.Lock()
	if c.interrupt = interrupt; c.woken {
		interrupt()
	}
	c.wakeMu.Unlock()
	defer func() {
		c.wakeMu.Lock()
		defer c.wakeMu.Unlock()
		c.woken = false
	}()
	switch {
	case wanted.Full:
		<-ctx.Done()
		return nil
	case ctx.Err() != nil:
		return c.Buffered(c.pollSize)
	default:
		return c.Poll(ctx, c.pollSize)
	}
}

// Wake makes Handle be called soon, even if no record comes. It may be called from any goroutine.
func (c *Consumer) Wake() {
	c.wakeMu.Lock()
	defer c.wakeMu.Unlock()
	if c.woken = true; c.interrupt != nil {
		c.interrupt()
	}
}

func (c *Consumer) step(ctx context.Context, wanted Next) Next {
	if wanted.Rest > 0 {
		monitor.Sleep(ctx, wanted.Rest)
	}
	batches := c.poll(ctx, wanted)
	defer c.Client.AllowRebalance()

	c.handling.Lock()
	began := time.Now()
	next, err := c.handler.Handle(c.work, c, batches)
	if err != nil {
		c.fail(err)
	}
	c.handling.Unlock()
	if time.Since(began) > 250*time.Millisecond {
		c.pollSize = max(c.pollSize/2, 1)
	} else {
		c.pollSize = min(c.pollSize+c.pollSize/8+1, maxPollSize)
	}
	if next.Commit {
		c.commit()
	}
	if next.Hurry {
		signal(c.hurry)
	}
	return next
}

// Done says that the record, and all before it in its partition, are dealt with. It is for Handle to call.
func (c *Consumer) Done(r *kgo.Record) {
	c.done[Partition{r.Topic, r.Partition}] = Commit{Offset: r.Offset + 1}
	signal(c.dirty)
}

// Changed says that the next checkpoint has work, even if no record is done by then. It is for Handle to call.
func (c *Consumer) Changed() {
	c.changed = true
	signal(c.dirty)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// commitEvery sleeps while there is nothing to commit.
func (c *Consumer) commitEvery(ctx context.Context, interval time.Duration) {
	for began := time.Now(); ; c.commit() {
		select {
		case <-c.dirty:
		case <-ctx.Done():
			return
		}
		select {
		case <-time.After(interval - time.Since(began)):
		case <-c.hurry:
		case <-ctx.Done():
			return
		}
		began = time.Now()
	}
}

func (c *Consumer) commit() {
	c.committing.Lock()
	defer c.committing.Unlock()

	c.handling.Lock()
	if len(c.done) == 0 && !c.changed || c.work.Err() != nil {
		c.handling.Unlock()
		return
	}
	commits := maps.Clone(c.done)
	c.changed = false
	durable := c.handler.Checkpoint()
	c.shiftOldest()
	c.handling.Unlock()

	if err := durable(c.work); err != nil {
		c.fail(err)
		return
	}
	c.lagMu.Lock()
	c.oldestCommitting = time.Time{}
	c.lagMu.Unlock()
	if err := c.Commit(c.work, commits); err != nil {
		if !errors.Is(err, context.Canceled) {
			c.mon.CountFailure(monitor.Kafka)
			c.mon.Log.Warn().Err(err).Msg("cannot commit; trying again")
		}
		signal(c.dirty)
		return
	}
	c.handling.Lock()
	defer c.handling.Unlock()
	maps.DeleteFunc(c.done, func(p Partition, commit Commit) bool { return commits[p] == commit })
}

// Assigned implements Member.
func (c *Consumer) Assigned(commits map[Partition]Commit) {
	for p, commit := range commits {
		// Committing what is skipped keeps Kafka's own tools from showing it as lag.
		if at := Begin(commit.Offset, c.First(p)); at != commit.Offset {
			c.handling.Lock()
			c.done[p] = Commit{Offset: at}
			c.handling.Unlock()
			signal(c.dirty)
		}
	}
	c.wakeMu.Lock()
	c.assigned = slices.AppendSeq(c.assigned, maps.Keys(commits))
	c.wakeMu.Unlock()
	c.Wake()
}

// First implements Skipper for a handler that is one.
func (c *Consumer) First(p Partition) int64 {
	if skipper, ok := c.handler.(Skipper); ok {
		return skipper.First(p)
	}
	return 0
}

// TakeAssigned returns the partitions that have come since its last call. It is for Handle to call.
func (c *Consumer) TakeAssigned() (assigned []Partition) {
	c.wakeMu.Lock()
	defer c.wakeMu.Unlock()
	assigned, c.assigned = c.assigned, nil
	return assigned
}

// Revoked implements Member.
func (c *Consumer) Revoked(partitions []Partition) {
	c.commit()
	// A handler that holds records back may finish more of them on a wake during that commit.
	c.forgetAll(partitions, true)
}

// Lost implements Member.
func (c *Consumer) Lost(partitions []Partition) { c.forgetAll(partitions, false) }

func (c *Consumer) forgetAll(partitions []Partition, commit bool) {
	c.handling.Lock()
	for _, p := range partitions {
		c.handler.Forget(p)
	}
	c.wakeMu.Lock()
	c.assigned = slices.DeleteFunc(c.assigned, func(p Partition) bool { return slices.Contains(partitions, p) })
	c.wakeMu.Unlock()
	c.handling.Unlock()
	if commit {
		c.commit()
	}
	c.committing.Lock()
	defer c.committing.Unlock()
	c.handling.Lock()
	defer c.handling.Unlock()
	for _, p := range partitions {
		delete(c.done, p)
	}
}

// Behind says that Handle is at work on something that was due at the given time. It counts as lag until it is durable.
func (c *Consumer) Behind(since time.Time) {
	c.lagMu.Lock()
	defer c.lagMu.Unlock()
	c.oldestOpen = Earlier(c.oldestOpen, since)
}

func (c *Consumer) shiftOldest() {
	c.lagMu.Lock()
	defer c.lagMu.Unlock()
	c.oldestCommitting, c.oldestOpen = c.oldestOpen, time.Time{}
}

func (c *Consumer) oldest() time.Time {
	c.lagMu.Lock()
	defer c.lagMu.Unlock()
	return Earlier(c.oldestOpen, c.oldestCommitting)
}

// Earlier is the earlier of two times, of which a zero one does not count.
func Earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
