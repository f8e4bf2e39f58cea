package lane

import (
	"math"
	"time"

	"github.com/hookflume/hookflume/internal/store/postgres"
)

// rationSpan is the most of a tenant's rate limit that one deliverer takes at a time.
const rationSpan = 100 * time.Millisecond

// RateSlack is how far in the past a stretch of turns may begin, which makes up for the time that asking takes.
const RateSlack = rateSlack

// ration is a tenant's rate limit. Its endpoints may have several owners, so each takes turns from Postgres as it
// needs them.
type ration struct {
	// turns is how many requests it may make, the first of them at nextTurn.
	turns    int
	nextTurn time.Time
	// owed is how many deliveries have gone in batches with no turn of their own. The next turns wait for them.
	owed int
	// rationed holds the lanes that want one, in order.
	rationed []*lane
	asking   bool
	timer    *time.Timer
}

func (t *tenant) gap() time.Duration { return time.Duration(float64(time.Second) / t.RateLimit) }

// hasTurn applies the tenant's rate limit, and otherwise arranges for the lane to be advanced when it has a turn.
func (s *Scheduler) hasTurn(l *lane, now time.Time) bool {
	t := l.tenant
	if t.RateLimit == 0 || l.turn {
		return true
	}
	if !l.isRationed {
		l.isRationed = true
		t.rationed = append(t.rationed, l)
		s.awaitTurn(t, now)
	}
	return false
}

// chargeRiders counts the deliveries that went with one that had a turn.
func (t *tenant) chargeRiders(count int) {
	if t.RateLimit > 0 {
		paid := min(count, t.turns)
		t.turns, t.owed, t.nextTurn = t.turns-paid, t.owed+count-paid, t.nextTurn.Add(time.Duration(paid)*t.gap())
	}
}

func (s *Scheduler) awaitTurn(t *tenant, now time.Time) {
	switch {
	case t.turns > 0 && t.timer != nil:
		t.timer.Reset(t.nextTurn.Sub(now))
	case t.turns > 0:
		t.timer = time.AfterFunc(t.nextTurn.Sub(now), func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.giveTurns(t, time.Now())
		})
	case !t.asking:
		t.asking = true
		s.toAsk = append(s.toAsk, t)
		signal(s.TurnWork)
	}
}

func (s *Scheduler) giveTurns(t *tenant, now time.Time) {
	for len(t.rationed) > 0 {
		if t.RateLimit > 0 && (t.turns == 0 || t.nextTurn.After(now)) {
			s.awaitTurn(t, now)
			return
		}
		l := t.rationed[0]
		t.rationed[0], t.rationed, l.isRationed = nil, t.rationed[1:], false
		if t.RateLimit > 0 && !l.partition.closing {
			l.turn, t.turns, t.nextTurn = true, t.turns-1, later(t.nextTurn, now.Add(-rateSlack)).Add(t.gap())
		}
		s.advance(l, now)
	}
}

// Asked is a set of turns to take from Postgres.
type Asked struct {
	Turns []postgres.Turns
	rates []float64
	owed  []int
}

// AskTurns returns what the tenants with a rate limit need next. It must be given to Granted, whether or not Postgres
// has answered: without an answer this process keeps to the limit as though it were alone.
func (s *Scheduler) AskTurns() (a Asked) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.toAsk {
		wanted := 0
		for _, l := range t.rationed {
			wanted += max(len(l.queue), 1)
		}
		if t.asking = t.RateLimit > 0 && wanted > 0; t.asking {
			count := min(wanted, int(math.Ceil(t.RateLimit*rationSpan.Seconds())))
			a.Turns, a.rates = append(a.Turns, postgres.Turns{Tenant: t.name, Length: time.Duration(t.owed+count) * t.gap()}), append(a.rates, t.RateLimit)
			a.owed, t.owed = append(a.owed, t.owed), 0
		}
	}
	s.toAsk = nil
	return a
}

// Granted takes in the turns.
func (s *Scheduler) Granted(a Asked) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for i, turns := range a.Turns {
		t := s.tenants[turns.Tenant]
		if t.asking = false; t.RateLimit == a.rates[i] {
			t.turns, t.nextTurn = int(turns.Length/t.gap())-a.owed[i], later(t.nextTurn, now.Add(turns.Wait+time.Duration(a.owed[i])*t.gap()))
		}
		s.giveTurns(t, now)
	}
}
