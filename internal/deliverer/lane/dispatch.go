package lane

import (
	"time"

	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// advance does all that the lane can do now, and arranges to be called when it can do more.
func (s *Scheduler) advance(l *lane, now time.Time) {
	if l.partition.closing {
		return
	}
	s.watchSuspension(l, now)
	s.watchCapacity(l, now)
	for s.step(l, now, false) {
		continue
	}
	s.askForPage(l, now)
}

// step disposes of the lane's head if it can. Unless it is the lane's turn, it lets lanes waiting for a slot go first.
func (s *Scheduler) step(l *lane, now time.Time, turn bool) bool {
	if len(l.queue) == 0 || l.partition.closing {
		return false
	}
	head := l.queue[0]
	switch s.standing(l, head.delivery) {
	case unknown:
		return false
	case ended:
		s.release(l.pop())
		return true
	case current:
	}
	if head.stored() && now.After(s.expiry(l, head.queuedAt)) {
		l.headDue = time.Time{}
		s.dispose(l.pop(), Expire)
		return true
	}
	// A head that is not due is an ordered lane's failure, or came from a retrier whose clock is ahead.
	if due := record.Time(head.delivery.NotBefore); due.After(now) {
		if l.unordered() && due.Sub(now) > slowAfter {
			s.dispose(l.pop(), Park)
			return true
		}
		l.headDue = due
	}
	if !s.mayStart(l, now) || s.gathering(l, now) {
		return false
	}
	c, allowed := s.nextClass(l)
	if !allowed || !s.hasTurn(l, now) {
		return false
	}
	if turn = turn && s.slots.free(c); !turn && !s.slots.atOnce(l.tenant, c) {
		s.slots.wait(l, c)
		return false
	}

	l.pop()
	l.turn = false
	riders := s.board(l, head, now)
	l.tenant.chargeRiders(len(riders))
	if turn {
		s.slots.clock.Charge(&l.tenant.Account, turnCost(head, riders))
	}
	l.open.add(head)
	l.partition.open++
	l.started(now)
	head.since, head.mentioned = now, false
	s.slots.take(head, c)
	s.memory.move(head, sending)
	s.offerRoom()
	s.options.Start(&Job{Action: Send, Delivery: head.delivery, Target: l.target, Riders: riders, item: head})
	return true
}

// turnCost is what a request costs its tenant in turns. It includes what the tenant has had from other instances meanwhile,
// so that shares hold over all of them however its endpoints are spread. The cap keeps a tenant that is busy elsewhere
// from being shut out here.
func turnCost(head *item, riders []*Job) int {
	const most = 32
	own, elsewhere := share.Cost(len(head.delivery.Event.Data)+head.riderBytes), int(head.delivery.CostElsewhere)
	if len(riders) > 0 {
		// A batch costs less than its members would singly, and so did those elsewhere.
		members := head.cost()
		for _, rider := range riders {
			members, elsewhere = members+rider.item.cost(), elsewhere+int(rider.Delivery.CostElsewhere)
		}
		elsewhere = elsewhere * own / members
	}
	return own + min(elsewhere, most*own)
}

// mayStart applies the lane's own limits.
func (s *Scheduler) mayStart(l *lane, now time.Time) bool {
	if l.halted > 0 || l.disabling != "" || l.awaitsLoan() || len(l.open) >= s.concurrency(l) {
		return false
	}
	if at := l.readyAt(); at.After(now) {
		s.wakeAt(l, at, now)
		return false
	}
	// Order needs sight of the backlog, and assurance that nobody else has taken the partition over.
	if p := l.partition; l.ordered() && (!p.claimed || now.After(p.leaseUntil)) {
		p.changed = true
		signal(s.CommitWork)
		return false
	}
	return true
}

// pump hands freed slots to the lanes that wait for them, one request a turn.
func (s *Scheduler) pump(now time.Time) {
	for l := s.slots.next(); l != nil; l = s.slots.next() {
		s.step(l, now, true)
		s.advance(l, now)
	}
}

// dispose starts a job that ends the item's stay without a request.
func (s *Scheduler) dispose(it *item, action Action) {
	if action == Park {
		s.stats.Parked++
	}
	s.awaitSettling(it)
	s.options.Start(&Job{Action: action, Delivery: it.delivery, item: it})
}

func (s *Scheduler) awaitSettling(it *item) {
	it.lane.settling.add(it)
	it.lane.partition.settling++
	s.memory.move(it, settling)
	// Large payloads would fill their part of memory before the outcomes are sent of their own accord.
	if s.settlingBytes += it.size; s.settlingBytes > maxSettlingBytes/4 {
		s.settlingBytes = 0
		s.options.Flush()
	}
}

// release lets go of an item for good.
func (s *Scheduler) release(it *item) {
	l := it.lane
	s.memory.move(it, nowhere)
	s.offerRoom()
	if l.partition.dropped {
		return
	}
	s.offsetDone(l.partition, it.offset)
	if it.stored() {
		l.removals = append(l.removals, it.offset)
		s.markToWrite(l)
	}
}
