package egress

import (
	"context"
	"sync"
	"time"
)

const (
	// maxIdle bounds idle connections over all hosts. There is no bound per host: thousands of endpoints may share one.
	maxIdle = 4096
	// idleTimeout is below the 60 s after which common load balancers drop a connection, some of them silently.
	idleTimeout = 45 * time.Second
	// maxAge makes a busy endpoint follow a change of its DNS records.
	maxAge = 5 * time.Minute
)

// pool holds idle connections. It hands out an origin's newest, so that the surplus of a burst ages and is closed.
type pool struct {
	capacity int
	timeout  time.Duration
	connect  func(context.Context, origin, *dial) (*conn, error)
	// open ends when the pool is closed, and every dial with it.
	open context.Context
	shut context.CancelFunc

	mu sync.Mutex
	// queues has the origins that have a dial in progress.
	queues map[origin]*queue
	// Every idle connection is in its origin's slice and in the list from oldest to newest, both in the order of put.
	byOrigin       map[origin][]*conn
	oldest, newest *conn
	size           int
	sweeper        *time.Timer // nil only while the pool is empty
	closed         bool
}

func newPool(capacity int, timeout time.Duration, connect func(context.Context, origin, *dial) (*conn, error)) *pool {
	p := &pool{capacity: capacity, timeout: timeout, connect: connect, byOrigin: map[origin][]*conn{}, queues: map[origin]*queue{}}
	p.open, p.shut = context.WithCancel(context.Background())
	return p
}

// removeNewest needs the lock and an idle connection to the origin.
func (p *pool) removeNewest(o origin) *conn {
	idle := p.byOrigin[o]
	last := len(idle) - 1
	c := idle[last]
	idle[last] = nil
	p.unlink(c, idle[:last])
	return c
}

func (p *pool) put(c *conn) {
	p.mu.Lock()
	surplus := p.keep(c)
	p.mu.Unlock()
	if surplus != nil {
		surplus.close()
	}
}

// keep gives c to a waiting request or holds it, and returns the connection for which there is no room, if any. It
// needs the lock.
func (p *pool) keep(c *conn) (surplus *conn) {
	c.kept, c.idleSince = true, time.Now()
	if p.closed || c.idleSince.Sub(c.opened) > maxAge {
		return c
	}
	if q := p.queues[c.origin]; q != nil && q.serve(offer{conn: c}, func(w *waiter) bool { return !w.needsNew }) {
		return nil
	}
	if p.size == p.capacity {
		surplus = p.removeOldest()
	}
	p.byOrigin[c.origin] = append(p.byOrigin[c.origin], c)
	if c.older = p.newest; c.older != nil {
		c.older.newer = c
	} else {
		p.oldest = c
	}
	p.newest = c
	p.size++
	if p.sweeper == nil {
		p.sweeper = time.AfterFunc(p.timeout, p.sweep)
	}
	return surplus
}

// removeOldest needs the lock and a pool that is not empty.
func (p *pool) removeOldest() *conn {
	c := p.oldest
	idle := p.byOrigin[c.origin]
	idle[0] = nil
	p.unlink(c, idle[1:])
	return c
}

// unlink takes c out of the list and leaves its origin with rest. It needs the lock.
func (p *pool) unlink(c *conn, rest []*conn) {
	if len(rest) == 0 {
		delete(p.byOrigin, c.origin)
	} else {
		p.byOrigin[c.origin] = rest
	}
	if c.older != nil {
		c.older.newer = c.newer
	} else {
		p.oldest = c.newer
	}
	if c.newer != nil {
		c.newer.older = c.older
	} else {
		p.newest = c.older
	}
	c.older, c.newer = nil, nil
	p.size--
}

// sweep closes the connections that have been idle too long, or all of them once the pool is closed.
func (p *pool) sweep() {
	var expired []*conn
	p.mu.Lock()
	for p.oldest != nil && (p.closed || time.Since(p.oldest.idleSince) >= p.timeout) {
		expired = append(expired, p.removeOldest())
	}
	if p.sweeper != nil {
		p.sweeper.Stop()
		p.sweeper = nil
	}
	if p.oldest != nil {
		p.sweeper = time.AfterFunc(p.timeout-time.Since(p.oldest.idleSince), p.sweep)
	}
	p.mu.Unlock()

	for _, c := range expired {
		c.close()
	}
}

func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.shut()
	p.sweep()
}
