package lane

import (
	"cmp"
	"slices"
	"time"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// maxPagesPerRound keeps a round short, so that no lane waits long for the next.
const maxPagesPerRound = 128

// Round is the backlog work that has built up. One is out at a time, and is tried until it succeeds.
type Round struct {
	backlog.Round
	partitions map[int32]*partition
	// readers has the lane of each page.
	readers []*lane
	// lenders has the lane of each loan.
	lenders []*lane
}

// TakeRound returns nil if there is nothing to do now. Deferred means that there will be, with no signal to say so.
func (s *Scheduler) TakeRound() (r *Round, deferred bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	r = &Round{partitions: map[int32]*partition{}}
	s.toWrite = slices.DeleteFunc(s.toWrite, func(l *lane) bool {
		if l.partition.lent {
			return s.takeRepayment(r, l)
		}
		if l.partition.claimed && !l.partition.dropped {
			s.takeWrites(r, l, now)
		}
		return l.partition.dropped || !l.isToWrite
	})
	s.shareReads()
	s.toRead = slices.DeleteFunc(s.toRead, func(l *lane) bool {
		return l.partition.closing || l.partition.claimed && s.takePage(r, l, now)
	})
	s.offerRoom()
	looking := s.takeLoanLooks(r, now)
	for _, p := range r.partitions {
		p.writing++
	}
	if len(r.partitions)+len(r.Repay) == 0 {
		r = nil
	}
	return r, len(s.toWrite)+len(s.toRead) > 0 || looking
}

// shareReads puts the lanes that want a page in turns: each tenant's first, then each one's second, and so on.
func (s *Scheduler) shareReads() {
	if len(s.toRead) <= maxPagesPerRound {
		return
	}
	counts := map[*tenant]int{}
	for _, l := range s.toRead {
		l.readTurn = counts[l.tenant]
		counts[l.tenant]++
	}
	slices.SortStableFunc(s.toRead, func(a, b *lane) int { return cmp.Compare(a.readTurn, b.readTurn) })
}

// takeWrites stores everything unsettled in a lane whenever it stores anything, open requests included. So all of a
// lane's records up to its highest stored offset are stored or settled, and the next owner can go by that offset alone.
func (s *Scheduler) takeWrites(r *Round, l *lane, now time.Time) {
	r.partitions[l.key.Partition] = l.partition
	if len(l.unwritten) > 0 || l.pinned {
		for _, it := range slices.Concat(l.settling, l.open, l.riding, l.queue, l.unwritten) {
			if it.stored() {
				continue
			}
			it.queuedAt = now
			r.Add = append(r.Add, l.entry(it))
			switch it.place {
			case held:
				s.memory.move(it, loaded)
			case unwritten:
				s.memory.move(it, nowhere)
			default:
			}
		}
	}
	if l.toLend {
		s.takeLoan(r, l)
	}
	rewrites, removals := l.takeChanges()
	r.Rewrite, r.Remove = append(r.Rewrite, rewrites...), append(r.Remove, removals...)
	l.unwritten, l.pinned, l.isToWrite = nil, false, false
	l.partition.writing--
}

// takeChanges returns what has become of the lane's stored deliveries.
func (l *lane) takeChanges() (rewrites, removals []backlog.Entry) {
	for _, offset := range l.removals {
		removals = append(removals, backlog.Entry{Key: l.key, Offset: offset})
	}
	rewrites, l.rewrites, l.removals = l.rewrites, nil, nil
	return rewrites, removals
}

// takePage keeps half of the memory for pages to the lanes that will empty them quickly, and some of it from any one tenant.
func (s *Scheduler) takePage(r *Round, l *lane, now time.Time) bool {
	budget := maxLoadedBytes
	if l.speed == sluggish || l.speed == silent {
		budget /= 2
	}
	if len(r.Pages) == maxPagesPerRound || s.memory.bytes[loaded] >= budget || s.memory.bytes[settling] >= maxSettlingBytes {
		return false
	}
	if t := l.tenant; t != nil && t.loadedBytes >= share.Allowance(budget, s.memory.bytes[loaded], t.Weight) {
		return false
	}
	if now.Sub(l.loadedAt) < 2*pageLead {
		l.page *= 2
	}
	l.page = min(max(l.page, 1, 2*l.batch().MaxEvents), maxPage)
	r.partitions[l.key.Partition] = l.partition
	// One more than is wanted shows whether that is all.
	r.Pages, r.readers = append(r.Pages, backlog.Page{Key: l.key, After: l.cursor, Limit: l.page + 1}), append(r.readers, l)
	return true
}

// Prepare gives the round the present claims of its partitions, before each try.
func (s *Scheduler) Prepare(r *Round) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r.Claims = map[int32]backlog.Claim{}
	for number, p := range r.partitions {
		if !p.dropped {
			r.Claims[number] = p.claim
		}
	}
}

// BacklogFailing says whether the backlog is out of reach. While it is, unordered lanes do without it.
func (s *Scheduler) BacklogFailing(failing bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.backlogFailing = failing; !failing {
		return
	}
	now := time.Now()
	for _, l := range s.toWrite {
		if l.unordered() && !l.partition.lent {
			s.takeBack(l, now)
			s.advance(l, now)
		}
	}
	s.offerRoom()
}

// takeBack queues what was on its way to the backlog.
func (s *Scheduler) takeBack(l *lane, now time.Time) {
	slices.SortFunc(l.unwritten, func(a, b *item) int { return cmp.Compare(a.offset, b.offset) })
	for _, it := range l.unwritten {
		s.enqueue(l, it, now)
	}
	l.unwritten = nil
}

// Applied takes in a round that has succeeded.
func (s *Scheduler) Applied(r *Round) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Stored += int64(len(r.Add))
	for _, entry := range r.Add {
		s.offsetDone(r.partitions[entry.Partition], entry.Offset)
	}
	now := time.Now()
	for i, l := range r.readers {
		l.isToRead = false
		// If the cursor has moved back meanwhile, the page would jump the queue.
		if page := &r.Pages[i]; !l.partition.closing && l.backlogged && l.cursor == page.After {
			s.load(l, page, now)
		}
		s.advance(l, now)
	}
	for _, l := range r.lenders {
		s.lend(l)
	}
	s.lent -= len(r.Repay)
	for _, look := range r.Look {
		s.seeLoans(r.partitions[look.Partition], look.Running, now)
	}
	for _, p := range r.partitions {
		p.writing--
	}
	s.offerRoom()
}

func (s *Scheduler) load(l *lane, page *backlog.Page, now time.Time) {
	// What was stored while it was being sent, or has been settled since the page was read, must not be sent again.
	inMemory, removed := map[int64]*item{}, map[int64]bool{}
	for _, it := range slices.Concat(l.settling, l.open, l.riding, l.queue) {
		if it.offset > l.cursor {
			inMemory[it.offset] = it
		}
	}
	for _, offset := range l.removals {
		if offset > l.cursor {
			removed[offset] = true
		}
	}
	for _, entry := range page.Entries {
		// A failure that went back to the backlog since the page was read is newer than the page's copy.
		if slices.ContainsFunc(l.rewrites, func(e backlog.Entry) bool { return e.Offset == entry.Offset }) {
			return
		}
		l.cursor = entry.Offset
		if it := inMemory[entry.Offset]; it != nil {
			it.queuedAt = entry.QueuedAt // news, if it was begun before the backlog could be claimed
		} else if !removed[entry.Offset] {
			it := s.newItem(l, entry.Delivery, entry.Offset, entry.Size)
			it.queuedAt = entry.QueuedAt
			s.enqueue(l, it, now)
		}
	}
	l.loadedAt = now
	if page.Last {
		// Without this, a steady trickle would keep the lane in the backlog for ever.
		l.backlogged = false
		s.takeBack(l, now)
	}
}
