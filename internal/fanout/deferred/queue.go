// Package deferred is where fanout's work waits for its tenant's turn.
//
// Everything that fanout reads joins a flow: one tenant's work from one partition, in order. Most of it leaves again at
// once. What is left at a checkpoint is stored in Postgres before its offset is committed, and what does not fit in
// memory is read back when its turn is near. The Queue decides and does no I/O; store.go has the queries.
//
// Work is stored only once all that left its flow earlier is durable, and a row is removed only by its ID, once all
// that it held is durable elsewhere. So an instance that has lost a partition without noticing can cause repeats, but
// can neither lose work nor put it out of order.
package deferred

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// Key names a flow.
type Key struct {
	Partition kafka.Partition
	Tenant    string
}

// bounds are in bytes of memory.
type bounds struct {
	// run is the size at which a run is closed, ready is for all that can be served, and behind for all that is only
	// on its way to Postgres.
	run, ready, behind int
}

var defaultBounds = bounds{run: 128 << 10, ready: 16 << 20, behind: 16 << 20}

// workOverhead is about what a decoded Work takes beyond its payload.
const workOverhead = 500

func sizeOf(w *record.Work) int { return payloadOf(w) + workOverhead }

func payloadOf(w *record.Work) int { return len(w.Event.GetData()) + len(w.Delivery) }

type state int

const (
	fresh state = iota
	saving
	stored
)

// run is a stretch of a flow: the unit that is stored.
type run struct {
	flow  *flow
	state state
	// id is set once it is being saved, and seq once it is stored.
	id    uuid.UUID
	seq   int64
	since time.Time
	// work is what is left, and bytes its size.
	work  []*record.Work
	bytes int
	Progress
	// behind means that it is not among its flow's ready runs, and dirty that the next update has it.
	behind, dirty bool
}

// Progress is how far a stored run has been served.
type Progress struct {
	Done int
	// DoneEndpoint is the last endpoint, in the order of IDs, that the next work has gone to.
	DoneEndpoint uuid.UUID
}

// flow is in this order: ready, then what is only in Postgres or being saved there, then tail.
type flow struct {
	key    Key
	tenant *tenant

	ready      []*run
	readyBytes int
	// targets is what remains of the first work, if expanded is set.
	targets  []*record.Target
	expanded bool

	// unloaded means that Postgres may have runs beyond cursor, and arriving counts the runs on their way there.
	unloaded bool
	cursor   int64
	arriving int
	// arrived counts up, so that a load can tell that it may have missed a run.
	arrived int
	// rewind makes the next load start from the first row. It passes over those in ready, and those in served.
	rewind bool
	// served has the rows that are done and that a load may still see, with whether Postgres has removed them.
	served map[uuid.UUID]bool
	// resume is the run that was first when the flow was dropped from memory.
	resume   *run
	loadedAt time.Time
	loading  bool

	tail []*run

	// unsaved counts its runs in updates to come or under way. Until it is 0, rows that are done may still be seen.
	unsaved int
	count   int
	since   time.Time
	// inTurn means that it is among its tenant's flows, and gone that it is no longer in the queue.
	inTurn, gone bool
}

type tenant struct {
	share.Account
	name string
	// turns has its flows with ready work, which take turns, and flows counts all of them.
	turns []*flow
	flows int
	// waiting means that it is in the queue's line, or is gated or paced.
	waiting bool
	// nextAt is when its rate limit allows the next delivery.
	nextAt time.Time
}

// Queue is safe for concurrent use.
type Queue struct {
	// LoadWork has room for one signal, which says that TakeLoads has something.
	LoadWork chan struct{}
	bounds   bounds

	mu      sync.Mutex
	flows   map[Key]*flow
	tenants map[string]*tenant
	owned   map[kafka.Partition]bool

	clock share.Clock
	line  share.Line[*tenant]
	// gated wait for room at a deliverer, and paced for their rate limit, the first of them until pacedUntil.
	gated, paced []*tenant
	pacedUntil   time.Time

	readyBytes, behindBytes int
	// savingBytes is the part of behindBytes that is in the update under way.
	savingBytes int
	dirty       []*run
	toLoad      []*flow
	// overflowing holds the partitions that have added work for Postgres since the last Serve.
	overflowing map[kafka.Partition]bool
	evictedAt   time.Time
	stored      int64
	// read has the offsets that have been taken since the last update. readTo outlasts it, so that the next span joins on
	// even where a topic has no records.
	read   map[kafka.Partition]Span
	readTo map[kafka.Partition]int64

	countedAt time.Time
	stats     atomic.Pointer[Stats]
}

// NewQueue holds nothing.
func NewQueue() *Queue {
	return &Queue{
		LoadWork: make(chan struct{}, 1), bounds: defaultBounds,
		flows: map[Key]*flow{}, tenants: map[string]*tenant{}, owned: map[kafka.Partition]bool{}, overflowing: map[kafka.Partition]bool{},
		read: map[kafka.Partition]Span{}, readTo: map[kafka.Partition]int64{},
	}
}

func (q *Queue) tenant(name string) *tenant {
	t := q.tenants[name]
	if t == nil {
		t = &tenant{name: name}
		q.tenants[name] = t
	}
	return t
}

// retire forgets a tenant that a new one would be the same as.
func (q *Queue) retire(t *tenant) {
	if t.flows == 0 && !t.waiting && t.Weight <= 1 && t.RateLimit == 0 {
		delete(q.tenants, t.name)
	}
}

// ResetLimits takes every tenant's limits away.
func (q *Queue) ResetLimits() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, t := range q.tenants {
		t.Limits, t.nextAt, q.pacedUntil = share.Limits{}, time.Time{}, time.Time{}
		q.retire(t)
	}
}

// Configure applies the limits of the tenants in which they have changed.
func (q *Queue) Configure(changed map[string]share.Limits) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for name, limits := range changed {
		t := q.tenant(name)
		if limits.RateLimit != t.RateLimit {
			t.nextAt, q.pacedUntil = time.Time{}, time.Time{}
		}
		t.Limits = limits
		q.retire(t)
	}
}

func (q *Queue) flow(key Key, since time.Time) *flow {
	f := q.flows[key]
	if f == nil {
		f = &flow{key: key, tenant: q.tenant(key.Tenant), since: since}
		f.tenant.flows++
		q.flows[key] = f
	}
	return f
}

// Add puts work at the end of its flow. The partition must have been given to Own.
func (q *Queue) Add(key Key, w *record.Work, now time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	f := q.flow(key, now)
	behind := f.unloaded || f.arriving > 0 || len(f.tail) > 0 || f.readyBytes > q.allowance()
	runs := &f.ready
	if behind {
		runs, q.overflowing[key.Partition] = &f.tail, true
	}
	if last := len(*runs) - 1; last < 0 || (*runs)[last].state != fresh || (*runs)[last].bytes >= q.bounds.run {
		r := &run{flow: f, since: now, behind: behind}
		*runs = append(*runs, r)
		q.markDirty(r)
	}
	r := (*runs)[len(*runs)-1]
	r.work = append(r.work, w)
	f.count++
	q.grow(r, sizeOf(w))
	q.update(f)
}

// allowance is how much of the memory for ready work one flow may take.
func (q *Queue) allowance() int { return max(q.bounds.ready-q.readyBytes, 0) / 2 }

func (q *Queue) grow(r *run, bytes int) {
	r.bytes += bytes
	if r.behind {
		q.behindBytes += bytes
	} else {
		q.readyBytes += bytes
		r.flow.readyBytes += bytes
	}
}

func (q *Queue) markDirty(r *run) {
	if !r.dirty {
		r.dirty = true
		r.flow.unsaved++
		q.dirty = append(q.dirty, r)
	}
}

// update does what follows from a change to a flow: it refills it, gives it a turn, or removes it.
func (q *Queue) update(f *flow) {
	if f.gone {
		return
	}
	for q.hungry(f) && !f.unloaded && f.arriving == 0 && len(f.tail) > 0 {
		r, bytes := f.tail[0], f.tail[0].bytes
		f.ready, f.tail = append(f.ready, r), f.tail[1:]
		q.grow(r, -bytes)
		r.behind = false
		q.grow(r, bytes)
	}
	if f.unloaded && !f.loading && q.hungry(f) {
		f.loading = true
		q.toLoad = append(q.toLoad, f)
		q.offerLoads()
	}
	switch {
	case len(f.ready) > 0:
		f.since = f.ready[0].since
		q.giveTurn(f)
	case f.empty() && f.unsaved == 0 && !f.loading:
		q.remove(f)
	}
}

func (f *flow) empty() bool { return len(f.ready)+len(f.tail)+f.arriving == 0 && !f.unloaded }

func (q *Queue) hungry(f *flow) bool {
	return len(f.ready) == 0 || f.readyBytes < min(4*q.bounds.run, q.allowance()/2)
}

func (q *Queue) remove(f *flow) {
	f.gone = true
	delete(q.flows, f.key)
	f.tenant.flows--
	q.retire(f.tenant)
}

// Forget drops the flows of a partition that has gone to another instance. The next update still has their changes.
func (q *Queue) Forget(p kafka.Partition) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.owned, p)
	delete(q.readTo, p)
	for key, f := range q.flows {
		if key.Partition == p {
			q.readyBytes -= f.readyBytes
			f.ready, f.targets = nil, nil
			q.remove(f)
		}
	}
	q.toLoad = slices.DeleteFunc(q.toLoad, func(f *flow) bool { return f.gone })
	q.offerLoads()
}
