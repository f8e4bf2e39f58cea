package bench

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// maxDeliveries bounds one round of traffic.
const maxDeliveries = 64 << 20

// ledger sets one round's events against what the receivers got. Event n goes to tenant n % tenants.
type ledger struct {
	audience *audience
	// prefix begins the ID of every event of the round.
	prefix string
	began  time.Time

	events, received, repeated, misrouted, failed atomic.Int64
	// lastReceipt is the time since began.
	lastReceipt atomic.Int64
	seen        []atomic.Uint64

	// timed rounds keep, under mu, when each event was published and how long each delivery took.
	timed     bool
	mu        sync.Mutex
	published []time.Time
	// latencies are by the second in which the event was published.
	latencies [][]time.Duration
}

// newRound makes the receivers ignore earlier rounds.
func (a *audience) newRound(timed bool) *ledger {
	a.rounds++
	l := &ledger{
		audience: a, prefix: fmt.Sprintf("%.7s%d_", a.name, a.rounds), timed: timed,
		seen: make([]atomic.Uint64, maxDeliveries/64), began: time.Now(),
	}
	a.ledger.Store(l)
	return l
}

// reserve numbers the next events, which are about to be published. It fails once the ledger is full.
func (l *ledger) reserve(count int) (first int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	first = int(l.events.Load())
	if (first+count)*l.audience.fanOut > maxDeliveries {
		return 0, false
	}
	l.events.Add(int64(count))
	if l.timed {
		l.published = append(l.published, slices.Repeat([]time.Time{time.Now()}, count)...)
	}
	return first, true
}

func (l *ledger) eventID(n int) string { return l.prefix + strconv.Itoa(n) }

func (l *ledger) expected() int64 { return l.events.Load() * int64(l.audience.fanOut) }

func (l *ledger) outstanding() int64 { return l.expected() - l.received.Load() }

func (l *ledger) receive(eventID string, endpoint int, arrived time.Time) {
	digits, ours := strings.CutPrefix(eventID, l.prefix)
	if !ours {
		return
	}
	a := l.audience
	n, err := strconv.Atoi(digits)
	if err != nil || n < 0 || int64(n) >= l.events.Load() || endpoint < 0 || endpoint/a.fanOut != n%a.tenants {
		l.misrouted.Add(1)
		return
	}
	place := n*a.fanOut + endpoint%a.fanOut
	if bit := uint64(1) << (place % 64); l.seen[place/64].Or(bit)&bit != 0 {
		l.repeated.Add(1)
		return
	}
	if l.timed {
		l.mu.Lock()
		second := int(l.published[n].Sub(l.began) / time.Second)
		for len(l.latencies) <= second {
			l.latencies = append(l.latencies, nil)
		}
		l.latencies[second] = append(l.latencies[second], arrived.Sub(l.published[n]))
		l.mu.Unlock()
	}
	l.lastReceipt.Store(int64(time.Since(l.began)))
	l.received.Add(1)
}

func (l *ledger) elapsed() time.Duration { return time.Duration(l.lastReceipt.Load()) }

// rate is deliveries a second, from the first publish to the last receipt.
func (l *ledger) rate() float64 { return float64(l.received.Load()) / max(l.elapsed().Seconds(), 1e-9) }

func (l *ledger) latency() Latency {
	l.mu.Lock()
	defer l.mu.Unlock()
	return summarize(slices.Concat(l.latencies...))
}

// worstSecond is the highest p99 among the events of any one second.
func (l *ledger) worstSecond() (p99 float64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, second := range l.latencies {
		p99 = max(p99, summarize(second).P99)
	}
	return p99
}

func summarize(latencies []time.Duration) Latency {
	if len(latencies) == 0 {
		return Latency{}
	}
	slices.Sort(latencies)
	at := func(percent int) float64 { return round(latencies[(len(latencies)*percent+99)/100-1].Seconds() * 1000) }
	return Latency{P50: at(50), P99: at(99), Max: at(100)}
}
