package egress

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A receiver that gets a thousand handshakes at once finishes none of them in time. So requests that find no idle
// connection queue by origin, a bounded number of handshakes run for each queue, and the longest waiter takes the next
// connection, whether that is new or has just come free. Nothing here is shared between two addresses.
const (
	// An origin may have minHandshakes in progress, and up to maxHandshakes while more of them make none slower.
	minHandshakes, maxHandshakes = 32, 128
	// addressHandshakes bounds those of all the names that share an address. One stops counting there after
	// stalledAfter, so that a name whose handshakes hang cannot shut out its neighbours.
	addressHandshakes = 2 * maxHandshakes
	stalledAfter      = time.Second
)

// queue is the requests that wait for a connection to one origin. The pool's lock guards it.
type queue struct {
	waiters []*waiter
	// dials are in progress, the oldest first. None belongs to a waiter, and each outlives those that leave.
	dials   []*dial
	allowed int
	fastest time.Duration
}

type waiter struct {
	deadline time.Time
	// needsNew refuses a connection that has carried a request.
	needsNew bool
	// served has room for the one answer, which is sent with the lock held as the waiter leaves its queue.
	served chan offer
}

type offer struct {
	conn *conn
	err  error
}

// dial is one connection in the making.
type dial struct {
	// overdue is what to tell a request whose time runs out now.
	overdue atomic.Pointer[failure]
}

func (d *dial) begin(kind, step string) {
	d.overdue.Store(&failure{kind: kind, step: step, err: context.DeadlineExceeded})
}

// get returns a connection that is open, as far as can be seen.
func (p *pool) get(ctx context.Context, o origin, deadline time.Time, needsNew bool) (*conn, error) {
	for {
		c, w := p.takeOrQueue(o, deadline, needsNew)
		if w != nil {
			got := p.await(ctx, o, w)
			if c = got.conn; c == nil {
				return nil, got.err
			}
		}
		if !c.kept || c.isFit() {
			return c, nil
		}
		c.close()
	}
}

func (p *pool) takeOrQueue(o origin, deadline time.Time, needsNew bool) (*conn, *waiter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !needsNew && len(p.byOrigin[o]) > 0 {
		return p.removeNewest(o), nil
	}
	q := p.queues[o]
	if q == nil {
		q = &queue{allowed: minHandshakes}
		p.queues[o] = q
	}
	w := &waiter{deadline: deadline, needsNew: needsNew, served: make(chan offer, 1)}
	q.waiters = append(q.waiters, w)
	p.tend(o, q)
	return nil, w
}

func (p *pool) await(ctx context.Context, o origin, w *waiter) offer {
	timer := time.NewTimer(time.Until(w.deadline))
	defer timer.Stop()
	select {
	case got := <-w.served:
		return got
	case <-timer.C:
	case <-ctx.Done():
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(w.served) > 0 {
		return <-w.served
	}
	q := p.queues[o]
	q.waiters = slices.DeleteFunc(q.waiters, func(other *waiter) bool { return other == w })
	return offer{err: q.dials[0].overdue.Load()} // a queue with a waiter always has a dial
}

// serve gives an offer to the first waiter that fits, and reports whether there was one.
func (q *queue) serve(got offer, fits func(*waiter) bool) bool {
	i := slices.IndexFunc(q.waiters, fits)
	if i >= 0 {
		q.waiters[i].served <- got
		q.waiters = slices.Delete(q.waiters, i, i+1)
	}
	return i >= 0
}

// tend starts the dials that the queue needs and may have, or forgets a queue that is done. It needs the lock.
func (p *pool) tend(o origin, q *queue) {
	for len(q.dials) < min(len(q.waiters), q.allowed) {
		// It has the newest waiter's time. In a long queue the oldest have too little left for any handshake.
		d, deadline := new(dial), q.waiters[len(q.waiters)-1].deadline
		d.begin(KindConnection, "connecting")
		q.dials = append(q.dials, d)
		go p.runDial(o, q, d, deadline)
	}
	if len(q.dials) == 0 {
		delete(p.queues, o)
	}
}

func (p *pool) runDial(o origin, q *queue, d *dial, deadline time.Time) {
	ctx, cancel := context.WithDeadline(p.open, deadline)
	defer cancel()
	began := time.Now()
	c, err := p.connect(ctx, o, d)
	now := time.Now()

	p.mu.Lock()
	defer p.mu.Unlock()
	q.dials = slices.DeleteFunc(q.dials, func(other *dial) bool { return other == d })
	got, anyone := offer{c, err}, func(*waiter) bool { return true }
	switch {
	case err == nil:
		q.adapt(now.Sub(began))
		if !q.serve(got, func(w *waiter) bool { return w.needsNew }) && !q.serve(got, anyone) {
			if surplus := p.keep(c); surplus != nil {
				surplus.close()
			}
		}
	case now.Before(deadline):
		q.serve(got, anyone)
	default: // it ran out of one waiter's time, which says nothing of those that have some left
		q.serve(got, func(w *waiter) bool { return !w.deadline.After(now) })
	}
	p.tend(o, q)
}

// adapt allows more handshakes at once to a receiver that is merely far away, and fewer to one that they crowd.
func (q *queue) adapt(took time.Duration) {
	if q.fastest == 0 || took < q.fastest {
		q.fastest = took
	}
	if took <= q.fastest*3/2 {
		q.allowed = min(q.allowed+1, maxHandshakes)
	} else {
		q.allowed = max(q.allowed-1, minHandshakes)
	}
}

// addressGates bound the handshakes in progress at each address.
type addressGates struct {
	mu    sync.Mutex
	gates map[netip.AddrPort]*addressGate
}

type addressGate struct {
	places chan struct{}
	users  int
}

// enter waits for a place, which leave gives up.
func (a *addressGates) enter(ctx context.Context, address netip.AddrPort) (leave func(), err error) {
	a.mu.Lock()
	gate := a.gates[address]
	if gate == nil {
		gate = &addressGate{places: make(chan struct{}, addressHandshakes)}
		a.gates[address] = gate
	}
	gate.users++
	a.mu.Unlock()
	forget := func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if gate.users--; gate.users == 0 {
			delete(a.gates, address)
		}
	}

	select {
	case gate.places <- struct{}{}:
	case <-ctx.Done():
		forget()
		return nil, ctx.Err()
	}
	vacate := func() {
		<-gate.places
		forget()
	}
	stalled := time.AfterFunc(stalledAfter, vacate)
	return func() {
		if stalled.Stop() {
			vacate()
		}
	}, nil
}
