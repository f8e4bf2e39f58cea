package lane

import (
	"net/http"
	"time"
)

const (
	// slowAfter divides prompt requests from slow ones.
	slowAfter = time.Second
	// rateSlack is how much of a late timer a rate limit makes up for. Over 10 s it adds at most half a percent.
	rateSlack = 50 * time.Millisecond
	// A 429 without Retry-After pauses the lane for minBackoff, doubling up to maxBackoff.
	minBackoff, maxBackoff = 50 * time.Millisecond, time.Second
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
	// credits are further requests that the lane may open while the slots are crowded. Finishing promptly earns them,
	// so a receiver that stops answering keeps about the slots that it had, and gains no more.
	credits int

	// throttle is a lower concurrency that the receiver has asked for with a 429, or 0.
	throttle    float64
	throttledAt time.Time
	backoff     time.Duration

	// pausedUntil is the receiver's wish, and headDue is when the head may be tried again.
	pausedUntil, headDue, nextByRate time.Time
}

// concurrency is how many requests the lane may have open now. It must have a target.
func (s *Scheduler) concurrency(l *lane) int {
	e := l.target.Endpoint
	limit := s.options.Concurrency
	switch {
	case e.Ordered || l.suspended():
		return 1
	case e.MaxConcurrency > 0:
		limit = e.MaxConcurrency
	}
	if l.throttle > 0 {
		return min(limit, int(l.throttle))
	}
	return limit
}

// readyAt is the earliest time for the lane's next request.
func (l *lane) readyAt() time.Time {
	at := later(later(l.pausedUntil, l.headDue), l.nextByRate)
	if l.suspended() {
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
		l.nextByRate = later(l.nextByRate, now.Add(-rateSlack)).Add(time.Duration(min(1/rate, longest) * float64(time.Second)))
	}
}

// observe learns from a request that began at the given time and is no longer among the open ones.
func (l *lane) observe(began time.Time, r Result, now time.Time) {
	took := now.Sub(began)
	if l.speed == untried {
		l.latency = took
	}
	l.latency += (took - l.latency) / 8
	switch {
	case took < slowAfter && !r.TimedOut:
		l.speed, l.promptAt, l.credits = prompt, now, min(l.credits+2, len(l.open)+2)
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

// heed slows the lane down when the receiver asks, and lets it speed up again by one request for each round of successes.
func (s *Scheduler) heed(l *lane, began time.Time, r Result, now time.Time) {
	if r.RetryAfter > 0 && (r.Status == http.StatusTooManyRequests || r.Status == http.StatusServiceUnavailable) {
		l.pausedUntil = later(l.pausedUntil, now.Add(min(r.RetryAfter, s.options.MaxPause)))
	}
	switch {
	case r.Status == http.StatusTooManyRequests && !began.Before(l.throttledAt): // once for all that were open together
		l.throttle, l.throttledAt = max(1, float64(s.concurrency(l))/2), now
		l.backoff = min(max(2*l.backoff, minBackoff), maxBackoff)
		l.pausedUntil = later(l.pausedUntil, now.Add(l.backoff))
	case r.Status/100 == 2 && l.throttle > 0:
		l.throttle, l.backoff = l.throttle+1/l.throttle, 0
		if int(l.throttle) > s.concurrency(l) && !l.suspended() {
			l.throttle = 0
		}
	}
}
