package lane

import (
	"time"

	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// place is where in memory an item is.
type place int

const (
	nowhere place = iota
	// held is queued, and safe only in Kafka.
	held
	// loaded is queued, and in the backlog.
	loaded
	// unwritten is on its way to the backlog.
	unwritten
	sending
	// settling waits for Kafka to acknowledge what became of it.
	settling
	places
)

// The bounds on memory. Slots bound what is being sent.
const (
	maxHeld           = 8192
	maxHeldBytes      = 32 << 20
	maxLoadedBytes    = 24 << 20
	maxUnwrittenBytes = 8 << 20
	maxSettlingBytes  = 32 << 20

	// itemOverhead is about what a decoded delivery takes beyond its encoded length.
	itemOverhead = 600
)

// item is one delivery in one lane.
type item struct {
	lane     *lane
	delivery *record.Delivery
	offset   int64
	size     int
	place    place
	// since is when it was queued or, once it is being sent, when that began.
	since time.Time
	// queuedAt is when it went to the backlog. It is zero while only Kafka has it.
	queuedAt time.Time

	// index is its place in its lane's list of open or of settling items.
	index int
	// class is the share of the slots that its request is charged to.
	class     class
	mentioned bool
	// riderBytes is what the others in its batch add to its request.
	riderBytes int
	// weight is how many slots its request holds.
	weight int
	// halts is set for a failure in an ordered lane, where nothing else may go until it is settled.
	halts bool
}

func (it *item) stored() bool { return !it.queuedAt.IsZero() }

// queuePlace is its place while it is in a queue.
func (it *item) queuePlace() place {
	if it.stored() {
		return loaded
	}
	return held
}

func (it *item) cost() int { return share.Cost(len(it.delivery.Event.Data)) }

// memory counts the items in each place.
type memory struct {
	count, bytes [places]int
	// load is the sum of the tenants' loads, and loaded holds those that have one or lately had.
	load   int
	loaded map[*tenant]struct{}
	// moved is how much the load has changed since it was last taken. some and much are signalled as it grows.
	moved      int
	some, much chan<- struct{}
}

func (m *memory) move(it *item, to place) {
	m.add(it, -1)
	it.place = to
	m.add(it, 1)
}

func (m *memory) add(it *item, sign int) {
	if it.place == nowhere {
		return
	}
	m.count[it.place] += sign
	m.bytes[it.place] += sign * it.size
	switch t := it.lane.tenant; it.place {
	case loaded:
		t.loadedBytes += sign * it.size
	case held, unwritten:
		if t.load == 0 {
			m.loaded[t] = struct{}{}
		}
		cost := it.cost()
		t.load, m.load = t.load+sign*cost, m.load+sign*cost
		m.note(cost)
	default:
	}
}

func (m *memory) note(cost int) {
	if m.moved == 0 {
		signal(m.some)
	}
	if m.moved < loadStep && m.moved+cost >= loadStep {
		signal(m.much)
	}
	m.moved += cost
}

// tight means that the queues hold more than fanout lets one tenant have.
func (m *memory) tight() bool { return m.count[held] > maxHeld*5/8 || m.bytes[held] > maxHeldBytes*3/4 }

// roomy means that there is room for a poll's worth of records.
func (m *memory) roomy() bool {
	return m.count[held] <= maxHeld-PollSize && m.bytes[held] < maxHeldBytes &&
		m.bytes[unwritten] < maxUnwrittenBytes && m.bytes[settling] < maxSettlingBytes
}

// itemSet is an unordered list that can drop any member at once. An item is in one at most.
type itemSet []*item

func (set *itemSet) add(it *item) {
	it.index = len(*set)
	*set = append(*set, it)
}

func (set *itemSet) remove(it *item) {
	items := *set
	last := len(items) - 1
	items[it.index] = items[last]
	items[it.index].index = it.index
	items[last] = nil
	*set = items[:last]
}
