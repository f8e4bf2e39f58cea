package lane

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
)

const (
	// beforeAll is a cursor below every offset, including those that a rewound partition has moved below zero.
	beforeAll = math.MinInt64 / 2
	maxPage   = 1024
	// pageLead is how long before a lane is ready it asks for a page.
	pageLead = 250 * time.Millisecond
)

// overflow is a lane's dealings with the backlog.
type overflow struct {
	// backlogged means that the backlog has, or is about to have, deliveries that are not in memory, all of them after
	// cursor. New records go behind them.
	backlogged bool
	cursor     int64
	// expiresAt is when the first of them that was last seen passes the maximum age.
	expiresAt time.Time

	// For the next round.
	unwritten []*item
	rewrites  []backlog.Entry
	removals  []int64
	// pinned asks for the open requests to be stored even if nothing is unwritten.
	pinned bool
	// toLend asks for a loan with them.
	toLend bool

	// page is how many to read at once. It follows the lane's pace.
	page     int
	loadedAt time.Time
	// readTurn is its place among its tenant's lanes that want a page.
	readTurn int
}

func (l *lane) entry(it *item) backlog.Entry {
	return backlog.Entry{Key: l.key, Offset: it.offset, QueuedAt: it.queuedAt, Delivery: it.delivery}
}

func (s *Scheduler) withoutPostgres() bool { return s.configFailing || s.backlogFailing }

// relieve takes a queue that has waited too long out of memory.
func (s *Scheduler) relieve(l *lane) {
	if s.withoutPostgres() && !s.memory.tight() {
		return
	}
	if s.withoutPostgres() && l.unordered() {
		// The shortest tier stands in for the backlog. That costs a trip through Kafka each time round, but no attempt.
		for len(l.queue) > 0 {
			s.dispose(l.pop(), Park)
		}
		s.offerRoom()
		return
	}
	// A head that came from the backlog stays if it only waits for a slot, or it would be read again and again.
	keep := 0
	if l.queue[0].stored() && time.Until(l.readyAt()) < patience {
		keep = 1
	}
	if len(l.queue) > keep {
		l.page /= 4
		s.spill(l, keep)
	}
}

// spill moves the queue, apart from its first keep items, to the backlog.
func (s *Scheduler) spill(l *lane, keep int) {
	now := time.Now()
	if len(l.queue) > keep {
		l.expiresAt = s.expiry(l, cmp.Or(l.queue[keep].queuedAt, now))
	}
	for _, it := range l.queue[keep:] {
		if !l.backlogged {
			l.backlogged, l.cursor = true, math.MaxInt64
		}
		l.cursor = min(l.cursor, it.offset-1)
		if it.stored() {
			s.memory.move(it, nowhere)
		} else {
			s.sendToBacklog(it)
		}
	}
	l.queue = append([]*item(nil), l.queue[:keep]...)
	s.offerRoom()
	s.askForPage(l, now)
}

func (s *Scheduler) sendToBacklog(it *item) {
	s.memory.move(it, unwritten)
	it.lane.unwritten = append(it.lane.unwritten, it)
	s.markToWrite(it.lane)
}

// unblock stores what keeps a partition's offsets open, for when its commit cannot describe the gaps.
func (s *Scheduler) unblock(p *partition, now time.Time) {
	stale := func(it *item) bool { return !it.stored() && (p.closing || now.Sub(it.since) > patience/4) }
	for _, l := range s.active {
		if l.partition == p && slices.ContainsFunc(slices.Concat(l.queue, l.open, l.riding), stale) {
			l.pinned = true
			s.markToWrite(l)
		}
	}
}

func (s *Scheduler) markToWrite(l *lane) {
	if !l.isToWrite {
		l.isToWrite = true
		l.partition.writing++
		s.toWrite = append(s.toWrite, l)
		signal(s.BacklogWork)
	}
}

// askForPage reads ahead for a lane that is about to need it, and for one that cannot send only to expire what is too old.
func (s *Scheduler) askForPage(l *lane, now time.Time) {
	if !l.backlogged || l.isToRead || len(l.queue) > l.page/2 || l.halted > 0 || l.awaitsLoan() {
		return
	}
	if l.target != nil && l.target.Endpoint.Active {
		if l.disabling != "" || l.speed != prompt && len(l.open) >= s.concurrency(l) {
			return
		}
		if at := l.readyAt().Add(-pageLead); at.After(now) && l.expiresAt.After(now) {
			s.wakeAt(l, at, now)
			s.wakeAt(l, l.expiresAt, now)
			return
		}
	}
	l.isToRead = true
	s.toRead = append(s.toRead, l)
	signal(s.BacklogWork)
}
