package lane

import (
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
)

const (
	// sweepInterval applies only while some lane has a queue or an open request.
	sweepInterval = 50 * time.Millisecond

	// patience is how long a delivery may wait in memory, or expect to, before its lane goes to the backlog.
	patience = time.Second
	// Catching up on lag is no reason to use the backlog: the fetch waits instead. So a lane that is going well gets
	// longer when the process is the bottleneck, and a fast one longer still while it holds nobody up.
	saturatedPatience = 5 * time.Second
	harmlessPatience  = 15 * time.Second
	fastLatency       = 50 * time.Millisecond

	// idleLife is how long an idle lane is kept for what it has learnt of its endpoint.
	idleLife = 5 * time.Minute
)

// sweep notices what has taken too long.
func (s *Scheduler) sweep() {
	runnable := s.options.Runnable()
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	var remote float64
	for _, l := range s.active {
		remote += l.remote()
	}
	s.slots.cpu.adjust(runnable, s.slots.total, int(remote))
	if s.slots.cpu.busy() {
		s.busyAt = now
	}
	// A lull is no proof that the receivers are the bottleneck, and one lane in the backlog lets more in behind the others.
	saturated := now.Sub(s.busyAt) < 2*patience || s.slots.saturated()
	for _, l := range s.active {
		l.tenant.queuing = 0
	}
	for _, l := range s.active {
		if len(l.queue) > 0 {
			l.tenant.queuing++
		}
	}
	for _, l := range s.active {
		if l.partition.dropped {
			continue
		}
		oldest := s.watchOpen(l, now)
		s.advance(l, now)
		if len(l.queue) > 0 && s.overdue(l, oldest, saturated, now) {
			s.relieve(l)
		}
	}
	s.pump(now)
	s.active = slices.DeleteFunc(s.active, func(l *lane) bool {
		l.isActive = len(l.queue)+len(l.open) > 0 && !l.partition.dropped
		return !l.isActive
	})
	if s.sweeping = len(s.active) > 0; s.sweeping {
		s.sweeper.Reset(sweepInterval)
	} else {
		s.slots.cpu = newCPULimit(s.options.Cores)
	}
	if now.Sub(s.prunedAt) > time.Minute {
		s.prunedAt = now
		for _, p := range s.partitions {
			maps.DeleteFunc(p.lanes, func(_ uuid.UUID, l *lane) bool { return now.Sub(l.usedAt) > idleLife && l.idle(now) })
		}
	}
}

// watchOpen deals with requests that have turned out slow, and returns the age of the oldest.
func (s *Scheduler) watchOpen(l *lane, now time.Time) (oldest time.Duration) {
	for _, it := range l.open {
		age := now.Sub(it.since)
		oldest = max(oldest, age)
		if age < slowAfter || it.mentioned {
			continue
		}
		it.mentioned = true
		s.options.Start(&Job{Action: Mention, Delivery: it.delivery})
		if it.class == slow {
			continue
		}
		s.slots.give(it)
		s.slots.take(it, hanging)
		if l.speed != sluggish && !l.promptAt.After(it.since) {
			l.speed = silent
		}
	}
	return oldest
}

// overdue reports whether the lane's queue has waited, or will wait, too long to stay in memory.
func (s *Scheduler) overdue(l *lane, oldest time.Duration, saturated bool, now time.Time) bool {
	waited := now.Sub(l.queue[0].since) - l.batch().MaxWait
	if l.target == nil {
		return waited > patience
	}
	// Time for each delivery. With no prompt answer since the oldest open request began, that request is the better guide.
	latency := l.latency
	if now.Sub(l.promptAt) > oldest {
		latency = max(latency, oldest)
	}
	each := max(latency/time.Duration(s.concurrency(l)), l.interval()) / time.Duration(max(l.batch().MaxEvents, 1))
	limited := l.readyAt().After(now) || l.slowedDown() || l.holding() || l.disabling != "" || l.isRationed

	allowed := patience
	switch {
	case limited || l.speed == sluggish || l.speed == silent:
		if s.memory.tight() || s.full(l.tenant) && !l.isRationed {
			return true
		}
	case each*time.Duration(s.options.Concurrency) < fastLatency && now.Sub(s.bystanderAt) > 2*patience && !s.holdsUpSiblings(l):
		allowed = harmlessPatience
	case saturated:
		allowed = saturatedPatience
	}
	return waited > allowed || waited > 2*sweepInterval && each*time.Duration(len(l.queue)-1) > allowed
}

// holdsUpSiblings reports whether the tenant's events may be waiting in fanout while some of its endpoints could take them.
func (s *Scheduler) holdsUpSiblings(l *lane) bool {
	return s.full(l.tenant) && l.tenant.queuing < l.tenant.endpoints
}
