package lane

import (
	"cmp"
	"time"
)

const (
	// slowAfter divides prompt requests from slow ones.
	slowAfter = time.Second
	// rateSlack is how much of a late timer a rate limit makes up for. Over 10 s it adds at most half a percent.
	rateSlack = 50 * time.Millisecond
)

// speed is how an endpoint has answered lately.
type speed int

const (
	untried speed = iota
	prompt
	sluggish
	silent
)

// pace is how fast a lane may go.
type pace struct {
	speed speed
	// latency is a moving average, and promptAt is when a request last finished promptly.
	latency  time.Duration
	promptAt time.Time
	// quickest is about the least time that recent requests took: the receiver's own, without any queue on the way.
	quickest time.Duration
	// credits are further requests that the lane may open while the slots are crowded. Finishing promptly earns them,
	// so a receiver that stops answering keeps about the slots that it had, and gains no more.
	credits int

	capacity

	// pausedUntil is the receiver's wish, and headDue is when the head may be tried again.
	pausedUntil, headDue, nextByRate time.Time
}

// concurrency is how many requests the lane may have open now. It must have a target.
func (s *Scheduler) concurrency(l *lane) int {
	switch limit := s.ownConcurrency(l); {
	case l.holding():
		return 1
	case l.throttle > 0:
		return min(limit, int(l.throttle))
	default:
		return limit
	}
}

// ownConcurrency is what the endpoint's settings allow.
func (s *Scheduler) ownConcurrency(l *lane) int {
	if l.target.Endpoint.Ordered {
		return 1
	}
	return cmp.Or(l.target.Endpoint.MaxConcurrency, s.options.Concurrency)
}

// interval is the time between two requests under the lower of the endpoint's rate limit and the learnt one, or 0.
func (l *lane) interval() (gap time.Duration) {
	for _, rate := range [...]float64{l.target.Endpoint.RateLimit, l.rate} {
		if rate > 0 {
			gap = max(gap, seconds(min(1/rate, time.Hour.Seconds())))
		}
	}
	return gap
}

// readyAt is the earliest time for the lane's next request.
func (l *lane) readyAt() time.Time {
	at := later(later(l.pausedUntil, l.headDue), later(l.nextByRate, l.nextAllowed()))
	if l.holding() {
		return later(at, l.nextProbe)
	}
	return at
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// nextClass is the class of the lane's next request. It reports false if the lane must first finish one.
func (s *Scheduler) nextClass(l *lane) (class, bool) {
	allowed := len(l.open) == 0 || l.credits > 0 || !s.slots.crowded()
	switch {
	case l.speed == silent:
		return hanging, true
	case l.speed == sluggish:
		return slow, true
	case l.speed == untried:
		return unproven, allowed
	case len(l.open) == 0:
		return first, true
	default:
		return further, allowed
	}
}

// started charges a request to the lane's pace.
func (l *lane) started(now time.Time) {
	l.credits = max(l.credits-1, 0)
	if rate := l.target.Endpoint.RateLimit; rate > 0 {
		const longest = 365 * 24 * 3600.0
		l.nextByRate = later(l.nextByRate, now.Add(-rateSlack)).Add(seconds(min(1/rate, longest)))
	}
	if l.rate > 0 {
		l.startedAt = now
		l.nextByCapacity = later(l.nextByCapacity, now.Add(-capacitySlack)).Add(seconds(1 / l.rate))
	}
}

// remote is how many of the open requests the receiver's own time accounts for. The rest are in some queue.
func (l *lane) remote() float64 {
	if l.speed == silent || l.latency <= 0 {
		return 0
	}
	return float64(len(l.open)) * min(l.quickest.Seconds()/l.latency.Seconds(), 1)
}

// observe learns from a request that began at the given time and is no longer among the open ones.
func (l *lane) observe(began time.Time, r Result, now time.Time) {
	took := now.Sub(began)
	if l.speed == untried {
		l.latency, l.quickest = took, took
	}
	l.latency += (took - l.latency) / 8
	l.quickest = min(took, l.quickest+(took-l.quickest)/256)
	switch {
	case took < slowAfter && !r.TimedOut:
		l.speed, l.promptAt, l.credits = prompt, now, min(l.credits+2, max(l.credits+1, len(l.open)+2))
	case l.promptAt.After(began): // a straggler among prompt answers
	case r.TimedOut:
		l.speed = silent
	default:
		l.speed = sluggish
	}
	if len(l.open)+len(l.queue) == 0 {
		l.credits = 0
	}
}
