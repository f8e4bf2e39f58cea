package lane

import (
	"time"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// lane is one endpoint's deliveries from one partition.
type lane struct {
	key       backlog.Key
	partition *partition
	// target is nil for an endpoint that is deleted, or not known yet.
	target *Target
	// tenant is nil until it has a target or a delivery.
	tenant *tenant
	// turn means that it holds one of its tenant's turns under a rate limit.
	turn bool

	queue []*item
	// open has one item for each request, and riding the further members of batches.
	open, riding, settling itemSet
	// halted counts the settling items that halt the lane.
	halted int

	pace
	health
	overflow
	batching

	timer   *time.Timer
	timerAt time.Time
	usedAt  time.Time
	// Whether it is in the scheduler's list of each kind.
	isActive, isToWrite, isToRead, isToReport, isRationed bool
	isWaiting                                             [classes]bool
}

func (l *lane) ordered() bool { return l.target != nil && l.target.Endpoint.Ordered }

// unordered is not the opposite of ordered: an endpoint that is not known yet is neither.
func (l *lane) unordered() bool { return l.target != nil && !l.target.Endpoint.Ordered }

// starved means that more instances would help it: it waits for a slot, and its receiver does answer.
func (l *lane) starved() bool {
	return len(l.queue) > 0 && l.speed != silent && l.isWaiting != [classes]bool{}
}

// newItem is a delivery whose record has this size.
func (s *Scheduler) newItem(l *lane, d *record.Delivery, offset int64, size int) *item {
	if l.tenant == nil {
		l.tenant = s.tenant(d.Event.Tenant)
	}
	return &item{lane: l, delivery: d, offset: offset, size: size + itemOverhead}
}

func (l *lane) pop() *item {
	it := l.queue[0]
	l.queue[0] = nil
	if len(l.queue) == 1 {
		l.queue = l.queue[:0] // keeps the array of a lane that never queues
	} else {
		l.queue = l.queue[1:]
	}
	return it
}

// idle means that the lane holds nothing that a new one would lack, apart from what it has learnt of its pace.
func (l *lane) idle(now time.Time) bool {
	return len(l.queue)+len(l.open)+len(l.settling) == 0 && !l.backlogged && !l.isToWrite && !l.isToReport &&
		(l.ConsecutiveFailures == 0 || l.target == nil || !l.target.Endpoint.Active) && l.disabling == "" && !l.readyAt().After(now)
}

func (s *Scheduler) lane(p *partition, key backlog.Key) *lane {
	l := p.lanes[key.Endpoint]
	if l == nil {
		l = &lane{key: key, partition: p}
		if l.target = s.target(l); l.target != nil {
			l.resets, l.tenant = l.target.Endpoint.HealthResets, s.tenant(l.target.Endpoint.Tenant)
		}
		p.lanes[key.Endpoint] = l
	}
	return l
}

func (s *Scheduler) enqueue(l *lane, it *item, now time.Time) {
	it.since, l.usedAt = now, now
	s.memory.move(it, it.queuePlace())
	l.queue = append(l.queue, it)
	if !l.isActive {
		l.isActive = true
		s.active = append(s.active, l)
	}
	if !s.sweeping {
		s.sweeping = true
		s.sweeper.Reset(sweepInterval)
	}
}

// wakeAt makes sure that the lane is advanced no later than at.
func (s *Scheduler) wakeAt(l *lane, at, now time.Time) {
	if l.timerAt.After(now) && !l.timerAt.After(at) {
		return
	}
	l.timerAt = at
	if l.timer != nil {
		l.timer.Reset(at.Sub(now))
		return
	}
	l.timer = time.AfterFunc(at.Sub(now), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		l.timerAt = time.Time{}
		s.advance(l, time.Now())
	})
}
