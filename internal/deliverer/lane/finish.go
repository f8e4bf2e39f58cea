package lane

import (
	"slices"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/profile"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Result is how an attempt went.
type Result struct {
	// Status is 0 if no response came.
	Status     int
	RetryAfter time.Duration
	TimedOut   bool
	// Unsent means that there was nothing to make a request of, which says nothing of the receiver.
	Unsent bool
	// Outgrown means that the transform made a batch too large to send.
	Outgrown bool
	// BodyBytes is the size of a body that was transformed or batched.
	BodyBytes int
}

// Sequel is what becomes of a delivery after an attempt.
type Sequel int

const (
	// Delivered is a success.
	Delivered Sequel = iota
	// Retry goes through a tier.
	Retry
	// RetryInPlace stays at the head of its ordered lane. Give Settle the delivery as it is after the attempt.
	RetryInPlace
	// RetryElsewhere is left to the partition's new owner, which will make this attempt again.
	RetryElsewhere
	// Probed is a failure while the endpoint is down, which spends no attempt. The delivery goes round the shortest tier,
	// so that the next probe has another payload. ProbedInPlace is to it what RetryInPlace is to Retry.
	// It is also for the members of a batch that was too large.
	Probed
	ProbedInPlace
	// Exhausted has run out of attempts, or was refused for good.
	Exhausted
	// Ended is exhausted because its endpoint was disabled or deleted meanwhile.
	Ended
)

// Finish frees the slot of a Send job, and says what to write for each member before calling Settle. It returns the first's.
func (s *Scheduler) Finish(job *Job, r Result) Sequel {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, it, l := time.Now(), job.item, job.item.lane
	s.slots.give(it)
	l.growth = max(r.BodyBytes-it.size-it.riderBytes, 0)
	l.open.remove(it)
	l.partition.open--
	for _, rider := range job.Riders {
		l.riding.remove(rider.item)
	}

	verdict := job.Target.Profile.Judge(r.Status)
	refusal := job.Target.Profile.IsRefusal(r.Status)
	probe, split := verdict == profile.Retryable && !refusal && l.holding(), l.splits(job, r, now)
	for member := range job.Members {
		s.awaitSettling(member.item)
		member.Sequel = s.sequel(member, verdict, probe, split)
		if member.item.halts = split || l.ordered() && member.Sequel != Delivered; member.item.halts {
			l.halted++
		}
	}
	// What the old URL or an ended epoch did says nothing of the endpoint as it is now.
	if !r.Unsent && !split && !l.partition.dropped && s.standing(l, job.Delivery) == current && l.target.Endpoint.URL == job.Target.Endpoint.URL {
		l.observe(it.since, r, now)
		s.heed(l, it.since, r, now)
		s.recordHealth(l, verdict, job.Sequel == Exhausted, refusal, now)
	}
	s.advance(l, now) // first, so that the lane is among those who want the slot that it has freed
	s.pump(now)
	return job.Sequel
}

func (s *Scheduler) sequel(job *Job, verdict profile.Verdict, probe, split bool) Sequel {
	l := job.item.lane
	switch {
	case verdict == profile.Delivered:
		return Delivered
	case s.standing(l, job.Delivery) == ended:
		return Ended
	case split:
		return ProbedInPlace
	case verdict != profile.Retryable || !probe && int(job.Delivery.Attempts)+1 >= job.Target.Profile.MaxAttempts:
		return Exhausted
	case l.partition.dropped:
		return RetryElsewhere
	case probe && l.ordered():
		return ProbedInPlace
	case probe:
		return Probed
	case l.ordered():
		return RetryInPlace
	default:
		return Retry
	}
}

// Settle says that Kafka has all that the job wrote. The delivery is nil unless the sequel keeps it in place.
func (s *Scheduler) Settle(job *Job, again *record.Delivery) {
	s.mu.Lock()
	defer s.mu.Unlock()
	it, l := job.item, job.item.lane
	l.settling.remove(it)
	l.partition.settling--
	if again == nil || l.partition.dropped {
		s.release(it)
	} else {
		s.keepAtHead(it, again)
	}
	if it.halts {
		it.halts = false
		l.halted--
		s.advance(l, time.Now())
	}
}

// keepAtHead makes a failed delivery wait out its retry in the backlog, with everything behind it.
func (s *Scheduler) keepAtHead(it *item, again *record.Delivery) {
	l := it.lane
	it.delivery = again
	if it.stored() {
		l.rewrites = append(l.rewrites, l.entry(it))
		s.markToWrite(l)
	}
	if l.ordered() && s.standing(l, again) == current {
		l.headDue = record.Time(again.NotBefore)
	}
	l.queue = slices.Insert(l.queue, 0, it)
	s.spill(l, 0)
}
