package share

// headStart is how far behind the others a tenant that had nothing waiting begins. It lets a quiet tenant's whole event
// go first, and lets a busy one make up for a short gap, but nobody saves up turns by being idle.
const headStart = 64

// Account is what one tenant has been served.
type Account struct {
	Limits
	// served is its cost so far divided by its weight, and turn is the number of its latest turn.
	served float64
	turn   uint64
}

// Clock is how far service has got. Lines that share one share the capacity too.
type Clock struct {
	now   float64
	turns uint64
}

// Charge records a turn that the account has had.
func (c *Clock) Charge(a *Account, cost int) {
	c.now, c.turns = max(c.now, a.served), c.turns+1
	a.served, a.turn = a.served+float64(cost)/float64(max(a.Weight, 1)), c.turns
}

// Before reports whether a is due its turn before b.
func (a *Account) Before(b *Account) bool {
	return rank{a.served, a.turn}.before(rank{b.served, b.turn})
}

type rank struct {
	served float64
	turn   uint64
}

func (r rank) before(other rank) bool {
	return r.served < other.served || r.served == other.served && r.turn < other.turn
}

type place[T any] struct {
	// rank is the account's as it last was seen. It may have been charged in another line since.
	rank    rank
	account *Account
	value   T
}

// Line holds those who wait, the least served for their weight first. This is start-time fair queueing.
type Line[T any] struct {
	// places is a binary heap. container/heap would allocate for every turn.
	places []place[T]
}

// Len is how many wait.
func (l *Line[T]) Len() int { return len(l.places) }

// Join adds a tenant that is not in this line.
func (l *Line[T]) Join(c *Clock, a *Account, value T) {
	a.served = max(a.served, c.now-headStart)
	l.places = append(l.places, place[T]{rank{a.served, a.turn}, a, value})
	for i := len(l.places) - 1; i > 0 && l.places[i].rank.before(l.places[(i-1)/2].rank); i = (i - 1) / 2 {
		l.places[i], l.places[(i-1)/2] = l.places[(i-1)/2], l.places[i]
	}
}

// First returns whose turn it is, and leaves them in the line, which must not be empty.
func (l *Line[T]) First() T {
	for first := &l.places[0]; first.rank.turn != first.account.turn; l.sink() {
		first.rank = rank{first.account.served, first.account.turn}
	}
	return l.places[0].value
}

// Leave removes the one that First returned.
func (l *Line[T]) Leave() {
	last := len(l.places) - 1
	l.places[0], l.places[last] = l.places[last], place[T]{}
	l.places = l.places[:last]
	l.sink()
}

func (l *Line[T]) sink() {
	for i, child := 0, 1; child < len(l.places); i, child = child, 2*child+1 {
		if child+1 < len(l.places) && l.places[child+1].rank.before(l.places[child].rank) {
			child++
		}
		if !l.places[child].rank.before(l.places[i].rank) {
			return
		}
		l.places[i], l.places[child] = l.places[child], l.places[i]
	}
}
