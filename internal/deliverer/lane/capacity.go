package lane

import (
	"math"
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// A lane learns two limits from its receiver's answers. 429 and 503 set a rate, a little below what the receiver has
// been taking. Time-outs halve the concurrency.
//
// After t seconds of good answers the rate has grown by exp(growth * t * t). So it stays near the receiver's limit for a
// few seconds, which is where a lane spends its time while that limit stands, and soon leaves behind one that has gone.
const (
	margin = 0.85
	growth = 0.02
	// After liftAfter the rate has grown about 3,000 times, and is dropped.
	liftAfter = 20 * time.Second
	// A first estimate may rest on few answers, so it is at least firstRate and grows as it would after firstCalm.
	firstRate, firstCalm = 5.0, 5 * time.Second
	// A receiver that is back from an outage starts at half its former rate, or at resumeRate if that is more.
	resumeRate, resumeCalm = 20.0, 12 * time.Second
	// leastRate is for a receiver that answers 429 and yet takes a request now and then.
	leastRate = 1.0 / 30
	// capacitySlack is rateSlack for a learnt rate. It is small because some limiters allow no burst at all.
	capacitySlack = 5 * time.Millisecond

	// A refusal pauses the lane for minBackoff, doubling up to maxBackoff until a request succeeds.
	minBackoff, maxBackoff = 50 * time.Millisecond, time.Second
)

// tally counts answers. Refused is 429, or 503 with Retry-After; busy is any other 503; late is a time-out or 504.
type tally struct{ good, refused, busy, late int }

// meter tallies the answers of the present span of time and of the one before.
type meter struct {
	since, turnedAt time.Time
	last, current   tally
	// served is the successes a second of the latest span that had any.
	served float64
}

func (m *meter) turn(span time.Duration, now time.Time) {
	elapsed := now.Sub(m.turnedAt)
	if elapsed < span {
		return
	}
	if m.current.good > 0 {
		m.served = float64(m.current.good) / span.Seconds()
	}
	if m.last, m.since = m.current, m.turnedAt; elapsed >= 2*span {
		m.last, m.since = tally{}, now
	}
	m.current, m.turnedAt = tally{}, now
}

func (m *meter) sum() tally {
	a, b := m.last, m.current
	return tally{a.good + b.good, a.refused + b.refused, a.busy + b.busy, a.late + b.late}
}

func (m *meter) goodput(now time.Time) float64 {
	return float64(m.sum().good) / max(now.Sub(m.since), time.Second).Seconds()
}

// capacity is what a lane has learnt of how much its receiver can take.
type capacity struct {
	// rate is in requests a second, and throttle in open requests. Either is 0 if there is no such limit.
	rate, throttle float64
	// safeRate is what the rate was last lowered to, or 0.
	safeRate                  float64
	nextByCapacity, startedAt time.Time
	// calm is how long answers have been good, as far as the rate's growth goes.
	calm    time.Duration
	backoff time.Duration
	// Requests that were open at slowedAt say nothing of the lower limit.
	slowedAt, answeredAt time.Time
	// refused means that the receiver asked for the rate, and estimated that it is a first estimate.
	refused, estimated bool
	// succeeded means that a request has since slowedAt.
	succeeded bool
	meter     meter
}

func (c *capacity) slowedDown() bool { return c.rate > 0 || c.throttle > 0 }

// nextAllowed is when the learnt rate lets the head go. Looking for a higher limit costs a refusal now and then, and
// that is left to first attempts: a delivery that has failed before gets a wider gap, the more so the more often.
func (l *lane) nextAllowed() time.Time {
	if l.rate == 0 || l.safeRate == 0 || len(l.queue) == 0 {
		return l.nextByCapacity
	}
	failures := float64(min(l.queue[0].delivery.Attempts, 2))
	return later(l.nextByCapacity, l.startedAt.Add(seconds(failures/(margin*l.safeRate))))
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }

// heed slows the lane down when the receiver is overloaded, and speeds it up again while answers are good.
func (s *Scheduler) heed(l *lane, began time.Time, r Result, now time.Time) {
	refused := r.Status == http.StatusTooManyRequests || r.Status == http.StatusServiceUnavailable && r.RetryAfter > 0
	if refused && r.RetryAfter > 0 {
		l.pausedUntil = later(l.pausedUntil, now.Add(min(r.RetryAfter, s.options.MaxPause)))
	}
	span := max(time.Second, l.latency)
	if l.rate > 0 {
		span = max(span, seconds(4/l.rate))
	}
	l.meter.turn(span, now)
	quiet := now.Sub(l.answeredAt)
	l.answeredAt = now

	// A busy receiver fails a few requests whatever the pace, and slowing down for those would only build a backlog.
	// So 429 must be more than a fiftieth of the answers, and 503 or time-outs several, and more than a sixth.
	switch m := &l.meter; {
	case r.Status/100 == 2:
		m.current.good++
		s.speedUp(l, began, quiet, now)
	case l.holding() || !began.After(l.slowedAt):
	case refused:
		if m.current.refused++; m.sum().refused*49 > m.sum().good {
			l.lowerRate(true, now)
		}
	case r.Status == http.StatusServiceUnavailable:
		if m.current.busy++; m.sum().busy >= 3 && m.sum().busy*5 > m.sum().good {
			l.lowerRate(false, now)
		}
	case r.TimedOut || r.Status == http.StatusGatewayTimeout:
		if m.current.late++; m.sum().late >= 2 && m.sum().late*5 > m.sum().good && s.concurrency(l) > 1 {
			l.throttle = max(1, float64(min(s.concurrency(l), len(l.open)+m.sum().late))/2)
			l.slowed(now)
		}
	}
}

func (l *lane) lowerRate(refused bool, now time.Time) {
	goodput := l.meter.goodput(now)
	// A receiver that takes nothing is down rather than overloaded, and must still reach its profile's threshold soon.
	least := min(l.rate, firstRate)
	switch {
	case refused && l.succeeded:
		least = leastRate
	case refused || l.succeeded:
		least = min(l.rate, 1)
	}
	if l.estimated = l.rate == 0; l.estimated {
		l.rate, l.calm = max(margin*goodput, firstRate), firstCalm
	} else {
		l.rate, l.calm = max(margin*min(l.rate, max(goodput, l.rate/2)), least), 0
	}
	l.nextByCapacity = later(l.nextByCapacity, now.Add(seconds(1/l.rate)))
	l.safeRate = l.rate
	if l.refused = refused; refused {
		l.backoff = min(max(2*l.backoff, minBackoff), maxBackoff)
		l.pausedUntil = later(l.pausedUntil, now.Add(l.backoff))
	}
	l.slowed(now)
}

func (l *lane) slowed(now time.Time) {
	l.slowedAt, l.succeeded = now, false
	l.meter.last, l.meter.current = tally{good: l.meter.last.good}, tally{good: l.meter.current.good}
}

// speedUp follows a success, which came after the lane had had no answer for quiet.
func (s *Scheduler) speedUp(l *lane, began time.Time, quiet time.Duration, now time.Time) {
	l.backoff = 0
	if !began.After(l.slowedAt) {
		if l.estimated && l.rate > 0 { // refusals are quick, so they overtake the successes that the estimate needed
			l.rate = max(l.rate, margin*l.meter.goodput(now))
			l.safeRate = l.rate
		}
		return
	}
	l.succeeded = true
	if l.rate > 0 {
		before := l.calm.Seconds()
		l.calm += min(quiet, time.Second)
		if l.rate *= math.Exp(growth * (l.calm.Seconds()*l.calm.Seconds() - before*before)); l.calm >= liftAfter {
			l.rate = 0
		}
	}
	if l.throttle > 0 {
		// It doubles each round while answers are far from the time-out, and otherwise gains one.
		if now.Sub(began) < l.target.Profile.Timeout/4 {
			l.throttle++
		} else {
			l.throttle += 1 / l.throttle
		}
		if int(l.throttle) >= s.ownConcurrency(l) {
			l.throttle = 0
		}
	}
}

// ramp keeps the backlog of an outage from falling on the receiver all at once. A rate that it asked for stands.
func (c *capacity) ramp() {
	if c.rate == 0 || !c.refused {
		c.rate, c.calm, c.refused, c.estimated = max(c.meter.served/2, resumeRate), resumeCalm, false, false
		c.safeRate = 0
	}
}

// watchCapacity forgets limits that have gone stale, and reports the limits when they come or go. Every answer is
// followed by a report anyway.
func (s *Scheduler) watchCapacity(l *lane, now time.Time) {
	if l.slowedDown() {
		if stale := l.answeredAt.Add(idleLife); stale.After(now) {
			s.wakeAt(l, stale, now)
		} else {
			l.capacity = capacity{}
		}
	}
	was := l.Learned
	l.Learned = endpoint.Capacity{Rate: l.rate, Concurrency: int(l.throttle)}
	if (was == endpoint.Capacity{}) != (l.Learned == endpoint.Capacity{}) {
		l.reportAt = time.Time{}
		s.markToReport(l)
	}
}
