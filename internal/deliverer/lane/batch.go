package lane

import (
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// A batch is the request of the delivery at a lane's head, on which those behind it ride. Only the head is among the
// lane's open requests and holds slots, so limits, pace and health all count requests. Each member settles by itself.

// splitLife is how long a lane keeps to smaller batches after one was refused as too large.
const splitLife = 10 * time.Minute

// batching is what a lane has learnt of the size that its receiver takes.
type batching struct {
	splitBytes int
	splitUntil time.Time
	// growth is how much the transform added to the last body. The next request takes slots for as much.
	growth int
}

func (l *lane) batch() endpoint.Batch {
	if l.target == nil {
		return endpoint.Batch{}
	}
	return l.target.Endpoint.Batch
}

func (l *lane) batchBytes(now time.Time) int {
	if now.Before(l.splitUntil) {
		return l.splitBytes
	}
	return endpoint.MaxBatchBytes
}

// memberBytes is about what a delivery adds to a body.
func (it *item) memberBytes() int { return len(it.delivery.Event.Data) + 128 }

// gathering reports whether the lane should wait for more deliveries, and if so arranges to be woken. What has waited in
// the backlog goes at once, and so does everything when its tenant has no more room here.
func (s *Scheduler) gathering(l *lane, now time.Time) bool {
	b, head := l.batch(), l.queue[0]
	if len(l.queue) >= b.MaxEvents || len(l.queue)*head.memberBytes() >= l.batchBytes(now) || head.stored() || s.full(l.tenant) || s.memory.tight() {
		return false
	}
	until := head.since.Add(b.MaxWait)
	if until.After(now) {
		s.wakeAt(l, until, now)
	}
	return until.After(now)
}

// board takes the deliveries that can go with the head, which has left the queue.
func (s *Scheduler) board(l *lane, head *item, now time.Time) (riders []*Job) {
	head.riderBytes = 0
	for room := l.batchBytes(now) - head.memberBytes(); len(riders)+1 < l.batch().MaxEvents && len(l.queue) > 0; {
		it := l.queue[0]
		if room -= it.memberBytes(); room < 0 || s.standing(l, it.delivery) != current || record.Time(it.delivery.NotBefore).After(now) ||
			it.stored() && now.After(s.expiry(l, it.queuedAt)) {
			break
		}
		l.riding.add(l.pop())
		it.since, head.riderBytes = now, head.riderBytes+it.memberBytes()
		s.memory.move(it, sending)
		riders = append(riders, &Job{Action: Send, Delivery: it.delivery, Target: l.target, item: it})
	}
	return riders
}

// splits reports whether the answer refuses a batch for its size, and if so halves the lane's batches.
func (l *lane) splits(job *Job, r Result, now time.Time) bool {
	if len(job.Riders) == 0 || !r.Outgrown && r.Status != http.StatusRequestEntityTooLarge && r.Status != http.StatusRequestHeaderFieldsTooLarge {
		return false
	}
	l.splitBytes, l.splitUntil = min(l.batchBytes(now), (job.item.memberBytes()+job.item.riderBytes)/2), now.Add(splitLife)
	return true
}
