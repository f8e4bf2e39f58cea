package lane

import (
	"time"

	"github.com/hookflume/hookflume/internal/webhook/record"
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
	maxHeldBytes      = 24 << 20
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

// memory counts the items in each place.
type memory struct{ count, bytes [places]int }

func (m *memory) move(it *item, to place) {
	if it.place != nowhere {
		m.count[it.place]--
		m.bytes[it.place] -= it.size
	}
	if it.place = to; to != nowhere {
		m.count[to]++
		m.bytes[to] += it.size
	}
}

// tight means that the queues are half full.
func (m *memory) tight() bool { return m.count[held] > maxHeld/2 || m.bytes[held] > maxHeldBytes/2 }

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
