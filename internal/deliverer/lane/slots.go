package lane

import "github.com/hookflume/hookflume/internal/webhook/share"

// class says which share of the slots a request may use. The shares are what keep receivers from delaying each other:
// however many hang, they cannot take the slots of those that answer.
type class int

// In the order in which one tenant's lanes get a freed slot.
const (
	// first is the only open request of a lane that answers promptly.
	first class = iota
	// unproven is a request of a lane that has finished none yet.
	unproven
	// slow is a request of a lane that answers, but takes over slowAfter.
	slow
	// hanging is a request of a lane that has stopped answering.
	hanging
	// further is any other request of a lane that answers promptly.
	further
	classes
)

// eighths gives, in eighths of all slots, what a class may hold, and how full they may be for it to take one.
var eighths = [classes]struct{ own, all int }{
	first:    {8, 8},
	unproven: {5, 8},
	slow:     {4, 7},
	hanging:  {1, 7},
	further:  {7, 7},
}

// slotBytes is how much payload takes one more slot, which makes the cap on requests a cap on bytes too.
const slotBytes = 16 << 10

type slots struct {
	capacity int
	used     [classes]int
	total    int
	cpu      cpuLimit
	// lines hold the tenants with lanes that want a slot. They take turns by their weights, whatever the class.
	lines [classes]share.Line[*tenant]
	clock share.Clock
}

// fewRequests is how many a tenant with none waiting may open beyond the CPU's limit, while the CPU has time to spare.
// The limit is then taken up by requests that wait for their receivers, and is about to rise. All tenants together may go
// beyond it by its headroom.
const fewRequests = 16

// atOnce reports whether a lane may take a slot without waiting for a turn.
func (s *slots) atOnce(t *tenant, c class) bool {
	if !s.free(c) || len(t.waiting[c]) > 0 {
		return false
	}
	if s.total < s.cpu.limit {
		return !s.wanted() && (c != first || !s.owesFurther(t))
	}
	return !s.cpu.busy() && t.open < fewRequests && !t.waits() && s.total < s.cpu.limit+s.cpu.headroom()
}

// wanted reports whether anyone is waiting for a slot that is free.
func (s *slots) wanted() bool {
	for c := range classes {
		if s.lines[c].Len() > 0 && s.free(c) {
			return true
		}
	}
	return false
}

func (t *tenant) waits() bool {
	for _, lanes := range t.waiting {
		if len(lanes) > 0 {
			return true
		}
	}
	return false
}

// free lets one large payload overshoot, or a stream of small ones could keep it out for ever.
func (s *slots) free(c class) bool {
	return s.used[c] < s.capacity*eighths[c].own/8 && s.total < s.capacity*eighths[c].all/8
}

// crowded means that a lane must earn each further request by finishing others.
func (s *slots) crowded() bool { return s.total >= s.capacity/4 }

// saturated means that the process has its hands full with requests that are going well.
func (s *slots) saturated() bool {
	return s.used[first]+s.used[further]+s.used[unproven] >= s.capacity/4
}

func (s *slots) take(it *item, c class) {
	it.class, it.weight = c, 1+(it.size+it.riderBytes+it.lane.growth)/slotBytes
	s.charge(it, 1)
}

func (s *slots) give(it *item) { s.charge(it, -1) }

func (s *slots) charge(it *item, sign int) {
	weight := sign * it.weight
	s.used[it.class] += weight
	s.total += weight
	it.lane.tenant.open += sign
}

func (s *slots) wait(l *lane, c class) {
	s.cpu.reached = s.cpu.reached || s.total >= s.cpu.limit
	if l.isWaiting[c] {
		return
	}
	t := l.tenant
	if len(t.waiting[c]) == 0 {
		s.lines[c].Join(&s.clock, &t.Account, t)
	}
	l.isWaiting[c], t.waiting[c] = true, append(t.waiting[c], l)
}

// owesFurther keeps a tenant with many endpoints from holding every slot as a lane's first, which would leave a tenant
// with few endpoints one request for each. It holds only while prompt answers will soon free a slot for that one.
func (s *slots) owesFurther(t *tenant) bool {
	if s.lines[further].Len() == 0 || s.free(further) {
		return false
	}
	others := s.total - s.used[first] - s.used[further]
	return others < s.capacity*eighths[further].all/8 && s.lines[further].First().Before(&t.Account)
}

// next returns the lane whose turn it is, among those for which there is a slot.
func (s *slots) next() *lane {
	var t *tenant
	var chosen class
	for c := range classes {
		if s.lines[c].Len() == 0 || !s.free(c) {
			continue
		}
		if candidate := s.lines[c].First(); t == nil || candidate.Before(&t.Account) {
			t, chosen = candidate, c
		}
	}
	if t == nil || chosen == first && s.owesFurther(t) {
		return nil
	}
	if s.total >= s.cpu.limit {
		s.cpu.reached = true
		return nil
	}
	l := t.waiting[chosen][0]
	t.waiting[chosen][0], t.waiting[chosen], l.isWaiting[chosen] = nil, t.waiting[chosen][1:], false
	if len(t.waiting[chosen]) == 0 {
		s.lines[chosen].Leave()
	}
	return l
}
