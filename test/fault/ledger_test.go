package fault_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// ledger holds the events that were accepted, and the requests that each endpoint got for them.
type ledger struct {
	*http.ServeMux

	mu      sync.Mutex
	tenants []*tenant
}

func newLedger() *ledger {
	l := &ledger{ServeMux: http.NewServeMux()}
	l.HandleFunc("/token", issueToken)
	return l
}

// tenant has one publisher at a time, which numbers its events from 0.
type tenant struct {
	name      string
	endpoints []*endpoint
	// offered counts the events sent to the API, and accepted those that it has answered 202 for.
	offered, accepted atomic.Int64

	mu sync.Mutex
	// shaken has the first and the last event of each stretch that was under way while a server lost data.
	shaken [][2]int
}

// wasShaken reports whether an event was under way while a server lost data. It must still arrive, but may be overtaken.
func (t *tenant) wasShaken(seq int) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.ContainsFunc(t.shaken, func(s [2]int) bool { return s[0] <= seq && seq <= s[1] })
}

// shake begins such a stretch for every tenant, at its first event that some endpoint has yet to get.
func (l *ledger) shake() (end func()) {
	tenants := l.allTenants()
	for _, owner := range tenants {
		first := int(owner.accepted.Load())
		for _, e := range owner.endpoints {
			first = min(first, e.firstMissing())
		}
		owner.mu.Lock()
		owner.shaken = append(owner.shaken, [2]int{first, math.MaxInt})
		owner.mu.Unlock()
	}
	return func() {
		for _, owner := range tenants {
			owner.mu.Lock()
			owner.shaken[len(owner.shaken)-1][1] = int(owner.offered.Load()) - 1
			owner.mu.Unlock()
		}
	}
}

type endpoint struct {
	kind
	tenant *tenant
	path   string
	salt   uint64
	// down makes the receiver answer 503 to everything.
	down atomic.Bool

	mu     sync.Mutex
	id     uuid.UUID
	secret string
	// deliveries is indexed by the event's number.
	deliveries []delivery
	arrivals   []time.Time
	seen       tally
	batches    int
	// complaint describes the first request that was wrong.
	complaint string
}

type delivery struct {
	// attempts has a bit for each attempt number that has arrived.
	attempts uint8
	// delivered was answered with 200, and exhausted with a failure on its last attempt.
	delivered, exhausted bool
}

func (d delivery) ended() bool { return d.delivered || d.exhausted }

// tally is the state of one endpoint, or of many.
type tally struct {
	// Deliveries of accepted events.
	owed, delivered, exhausted, missing int
	// Requests. A repeat has the attempt number of an earlier one, or follows a success.
	requests, open, repeats, misrouted, outOfOrder int
}

func (a tally) plus(b tally) tally {
	return tally{
		a.owed + b.owed, a.delivered + b.delivered, a.exhausted + b.exhausted, a.missing + b.missing,
		a.requests + b.requests, a.open + b.open, a.repeats + b.repeats, a.misrouted + b.misrouted, a.outOfOrder + b.outOfOrder,
	}
}

func (l *ledger) newTenant(kinds ...kind) *tenant {
	l.mu.Lock()
	defer l.mu.Unlock()
	owner := &tenant{name: fmt.Sprint("tenant", len(l.tenants))}
	for i, k := range kinds {
		e := &endpoint{kind: k, tenant: owner, path: fmt.Sprintf("/%s/%d-%s", owner.name, i, k.name), salt: uint64(len(l.tenants)<<8 | i)}
		owner.endpoints = append(owner.endpoints, e)
		l.Handle(e.path, e)
	}
	l.tenants = append(l.tenants, owner)
	return owner
}

func (l *ledger) allTenants() []*tenant {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.tenants)
}

func (l *ledger) endpoints() (all []*endpoint) {
	for _, owner := range l.allTenants() {
		all = append(all, owner.endpoints...)
	}
	return all
}

func (l *ledger) total() (sum tally) {
	for _, e := range l.endpoints() {
		sum = sum.plus(e.tally())
	}
	return sum
}

func (e *endpoint) created(as apiclient.Endpoint) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.id, e.secret = uuid.MustParse(as.ID), as.Secret
}

func (e *endpoint) tally() tally {
	e.mu.Lock()
	defer e.mu.Unlock()
	sum := e.seen
	for seq := range int(e.tenant.accepted.Load()) {
		switch d := e.at(seq); {
		case !e.wants(seq):
			continue
		case d.delivered:
			sum.delivered++
		case d.exhausted:
			sum.exhausted++
		default:
			sum.missing++
		}
		sum.owed++
	}
	return sum
}

// at needs e.mu.
func (e *endpoint) at(seq int) *delivery {
	for len(e.deliveries) <= seq {
		e.deliveries = append(e.deliveries, delivery{})
	}
	return &e.deliveries[seq]
}

// enter records a request that belongs here, and decides its answer. It needs e.mu.
func (e *endpoint) enter(seq, attempt int) reply {
	answer := reply{status: http.StatusOK}
	if e.down.Load() {
		answer.status = http.StatusServiceUnavailable
	} else if e.answer != nil {
		answer = e.answer(rand.New(rand.NewPCG(*seed, e.salt<<32|uint64(seq))).IntN(1000), attempt)
	}
	d, bit := e.at(seq), uint8(1)<<attempt
	if d.delivered || d.attempts&bit != 0 {
		e.seen.repeats++
	}
	e.checkOrder(seq)
	d.attempts |= bit
	e.seen.requests++
	e.seen.open++
	e.arrivals = append(e.arrivals, time.Now())
	return answer
}

// checkOrder is for a request that has not been entered yet. It needs e.mu.
func (e *endpoint) checkOrder(seq int) {
	if e.settings.Ordered && e.at(seq).attempts == 0 && seq > 0 && !e.deliveries[seq-1].ended() && !e.tenant.wasShaken(seq-1) {
		e.seen.outOfOrder++
		e.complain(fmt.Sprintf("event %d came before event %d had ended", seq, seq-1))
	}
}

// leave records the end of a request. Its status is 0 if the sender left first.
func (e *endpoint) leave(seq, attempt, status int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.seen.open--
	d := e.at(seq)
	d.delivered = d.delivered || status == http.StatusOK
	d.exhausted = d.exhausted || status > http.StatusOK && attempt == maxAttempts
}

// complain needs e.mu.
func (e *endpoint) complain(text string) {
	if e.complaint == "" {
		e.complaint = text
	}
}

// trouble describes what is wrong at this endpoint, if anything is.
func (e *endpoint) trouble() string {
	seq := e.firstMissing()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.complaint != "" || seq == math.MaxInt {
		return e.complaint
	}
	return fmt.Sprintf("event %d is the first that is missing; the attempts seen for it are %06b", seq, e.at(seq).attempts>>1)
}

// firstMissing is math.MaxInt if no accepted event is.
func (e *endpoint) firstMissing() int {
	e.mu.Lock()
	defer e.mu.Unlock()
	for seq := range int(e.tenant.accepted.Load()) {
		if e.wants(seq) && !e.at(seq).ended() {
			return seq
		}
	}
	return math.MaxInt
}

// arrivalTimes lists when each request came, in order.
func (e *endpoint) arrivalTimes() []time.Time {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.arrivals)
}

// between counts the times from one moment up to another.
func between(times []time.Time, from, until time.Time) int {
	first, _ := slices.BinarySearchFunc(times, from, time.Time.Compare)
	last, _ := slices.BinarySearchFunc(times, until, time.Time.Compare)
	return last - first
}

// longestSilence is the longest that any healthy endpoint went between two requests.
func (l *ledger) longestSilence() (longest time.Duration) {
	for _, e := range l.endpoints() {
		times := e.arrivalTimes()
		for i := 1; e.name == healthy.name && i < len(times); i++ {
			longest = max(longest, times[i].Sub(times[i-1]))
		}
	}
	return longest.Round(10 * time.Millisecond)
}
