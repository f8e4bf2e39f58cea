package lane

import (
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/store/kafka/offsets"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// PollSize is the most records to admit after one call of HasRoom.
const PollSize = 1024

// partition is one assignment of one partition of the deliveries topic.
type partition struct {
	number  int32
	lanes   map[uuid.UUID]*lane
	tracker *offsets.Tracker
	// resumedAt is the offset that was committed when it was assigned.
	resumedAt int64
	// changed means that there is something to commit, or that an ordered lane needs the lease renewed.
	changed bool
	// leaseUntil is when the group could, at the earliest, give the partition to another member.
	leaseUntil time.Time

	claim            backlog.Claim
	claimed, rewound bool
	// tails holds, for each lane that had a backlog at the claim, the offset up to which its records are dealt with.
	tails map[uuid.UUID]int64
	// loans holds the endpoints to which an earlier owner still has requests open.
	loans map[uuid.UUID]bool

	// open and settling count items, and writing counts lanes and rounds with something for the backlog.
	open, settling, writing int
	// closing starts nothing new, and dropped no longer belongs to this process.
	closing, dropped bool
	// lent marks what stands in for the partition of a lane on loan.
	lent bool
}

// Assign starts a partition from its commit. Rewound means that Kafka is giving out some of its offsets a second time.
func (s *Scheduler) Assign(number int32, committed int64, metadata string, rewound bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drop(number)
	s.partitions[number] = &partition{
		number: number, lanes: map[uuid.UUID]*lane{}, tracker: offsets.Resume(committed, metadata), resumedAt: committed, rewound: rewound,
	}
	signal(s.BacklogWork)
	s.memory.note(loadStep)
}

// Record is one record of the deliveries topic.
type Record struct {
	Offset int64
	// Delivery is nil for a record that has been dealt with in another way.
	Delivery *record.Delivery
	Size     int
}

// Admit queues a partition's next records. It reports false, and does nothing, if they go back before earlier ones.
func (s *Scheduler) Admit(number int32, records []Record) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.partitions[number]
	if p == nil || p.closing || len(records) == 0 {
		return true
	}
	if records[0].Offset < p.tracker.Next() {
		return false
	}
	now := time.Now()
	p.changed = true
	signal(s.CommitWork)
	s.memory.note(1)
	for _, r := range records {
		if !p.tracker.Begin(r.Offset) {
			continue
		}
		if r.Delivery == nil || p.dealtWith(uuid.UUID(r.Delivery.EndpointId), r.Offset) {
			p.tracker.Done(r.Offset)
			continue
		}
		l := s.lane(p, backlog.Key{Endpoint: uuid.UUID(r.Delivery.EndpointId), Partition: number})
		it := s.newItem(l, r.Delivery, r.Offset, r.Size)
		if l.backlogged && (!s.withoutPostgres() || !l.unordered()) {
			s.sendToBacklog(it)
			continue
		}
		if len(l.queue)+len(l.open) == 0 && now.Sub(s.heldBackAt) < patience {
			s.bystanderAt = now
		}
		s.enqueue(l, it, now)
		s.advance(l, now)
	}
	s.pump(now)
	return true
}

func (p *partition) dealtWith(endpoint uuid.UUID, offset int64) bool {
	tail, known := p.tails[endpoint]
	return known && offset <= tail
}

// HasRoom reports whether to poll. If not, Room is signalled when that may have changed.
func (s *Scheduler) HasRoom() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.wantsRoom = !s.memory.roomy(); s.wantsRoom {
		s.heldBackAt = time.Now()
	}
	return !s.wantsRoom
}

func (s *Scheduler) offerRoom() {
	if s.wantsRoom && s.memory.roomy() {
		s.wantsRoom = false
		signal(s.Room)
	}
}

func (s *Scheduler) offsetDone(p *partition, offset int64) {
	p.tracker.Done(offset)
	if !p.changed {
		p.changed = true
		signal(s.CommitWork)
	}
}

// Commit is what to commit for one partition.
type Commit struct {
	Partition int32
	Offset    int64
	Metadata  string
}

// Commits returns the partitions that have changed since the last call, or all. Whole is false if some metadata could
// not hold all that is finished; what has held that partition up is then on its way to the backlog.
func (s *Scheduler) Commits(all bool) (commits []Commit, whole bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	whole = true
	for _, p := range s.partitions {
		if !p.changed && !all {
			continue
		}
		p.changed = false
		offset, metadata, fits := p.tracker.Commit()
		commits = append(commits, Commit{p.number, offset, metadata})
		if !fits {
			whole = false
			s.unblock(p, time.Now())
		}
	}
	return commits, whole
}

// Committed says that the group accepted a commit, and so cannot give any partition to another member before until.
func (s *Scheduler) Committed(until time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, lapsed := time.Now(), false
	for _, p := range s.partitions {
		lapsed = lapsed || now.After(p.leaseUntil)
		p.leaseUntil = until
	}
	if lapsed {
		for _, l := range s.active {
			s.advance(l, now)
		}
	}
}

// Close makes the partitions start nothing new.
func (s *Scheduler) Close(numbers []int32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, number := range numbers {
		if p := s.partitions[number]; p != nil {
			p.closing = true
		}
	}
}

// Unfinished counts the partitions' open requests, and what is yet to be written to Kafka or to a backlog within reach.
func (s *Scheduler) Unfinished(numbers []int32) (requests, writes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, number := range numbers {
		if p := s.partitions[number]; p != nil {
			requests, writes = requests+p.open, writes+p.settling
			if p.claimed && !s.backlogFailing {
				writes += p.writing
			}
		}
	}
	return requests, writes
}

// Partitions lists those that are assigned.
func (s *Scheduler) Partitions() (numbers []int32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for number := range s.partitions {
		numbers = append(numbers, number)
	}
	return numbers
}

// Drop forgets the partitions. Their open requests run to their end, and change nothing.
func (s *Scheduler) Drop(numbers []int32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, number := range numbers {
		s.drop(number)
	}
}

func (s *Scheduler) drop(number int32) {
	p := s.partitions[number]
	if p == nil {
		return
	}
	delete(s.partitions, number)
	p.closing, p.dropped = true, true
	for _, l := range p.lanes {
		for _, it := range append(l.queue, l.unwritten...) {
			s.release(it)
		}
		l.queue, l.overflow = nil, overflow{}
		if l.timer != nil {
			l.timer.Stop()
		}
	}
}
