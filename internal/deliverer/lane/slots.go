package lane

// class says which share of the slots a request may use. The shares are what keep receivers from delaying each other:
// however many hang, they cannot take the slots of those that answer.
type class int

// In the order in which they get a freed slot.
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
	// waiting holds the lanes that want a slot, which take turns.
	waiting [classes][]*lane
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
	it.class = c
	s.charge(it, 1)
}

func (s *slots) give(it *item) { s.charge(it, -1) }

func (s *slots) charge(it *item, sign int) {
	weight := sign * (1 + it.size/slotBytes)
	s.used[it.class] += weight
	s.total += weight
}

func (s *slots) wait(l *lane, c class) {
	if !l.isWaiting[c] {
		l.isWaiting[c] = true
		s.waiting[c] = append(s.waiting[c], l)
	}
}

// next returns the lane whose turn it is, if the class has a slot for it.
func (s *slots) next(c class) *lane {
	if len(s.waiting[c]) == 0 || !s.free(c) {
		return nil
	}
	l := s.waiting[c][0]
	s.waiting[c][0] = nil
	s.waiting[c], l.isWaiting[c] = s.waiting[c][1:], false
	return l
}
