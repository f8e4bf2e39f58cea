package gate

import (
	"time"

	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

const (
	// unreadFactor counts what is still in the topic double, to allow for what other instances have put there.
	unreadFactor = 2
	// A tenant may always have minAllowance, as long as the deliverer is less than reserve over its window.
	minAllowance, reserve = 32, 768
	// reportLife is how long a deliverer's report is believed.
	reportLife = 10 * time.Second
)

// station is one deliverer, with the load on it by tenant.
type station struct {
	queued       map[string]int64
	queuedTotal  int
	reportedAt   time.Time
	readsCarried bool
	// unread is what this instance has written to its partitions, and it has not read.
	unread      map[string]int
	unreadTotal int
	// marks has what the books had given each tenant in all, when they last gave it something here.
	marks map[string]int
}

func newStation() *station { return &station{unread: map[string]int{}, marks: map[string]int{}} }

func (s *station) add(c charge, sign int) {
	s.unreadTotal += sign * c.cost
	if s.unread[c.tenant] += sign * c.cost; s.unread[c.tenant] == 0 {
		delete(s.unread, c.tenant)
	}
}

func (s *station) admits(tenant string, weight int) bool {
	total, own := s.queuedTotal+unreadFactor*s.unreadTotal, int(s.queued[tenant])+unreadFactor*s.unread[tenant]
	return own < share.Allowance(share.Window, total, weight) || own < minAllowance && total < share.Window+reserve
}

type charge struct {
	tenant string
	cost   int
}

// wave is the records that were sent to one partition together.
type wave struct {
	charges []charge
	// unacked counts the records that Kafka has not acknowledged, plus one while more may be added.
	unacked int
	// Where and when the last one was written. The partition is not the expected one just after some have been added.
	partition int32
	offset    int64
	ackedAt   time.Time
}

type partition struct {
	owner *station
	read  int64
	waves []*wave
}

// books say how much each deliverer has of each tenant's work. They do no I/O and no locking.
type books struct {
	partitions map[int32]*partition
	stations   map[uint64]*station
	// unknown stands for the owner of the partitions that nobody has reported.
	unknown *station
	// given is what each tenant has been given at all the stations since the last call of expire.
	given map[string]int
}

func newBooks() books {
	return books{partitions: map[int32]*partition{}, stations: map[uint64]*station{}, unknown: newStation(), given: map[string]int{}}
}

func (b *books) partition(number int32) *partition {
	p := b.partitions[number]
	if p == nil {
		p = &partition{owner: b.unknown}
		b.partitions[number] = p
	}
	return p
}

// charge adds a record to the partition's last wave.
func (p *partition) charge(c charge) {
	w := p.waves[len(p.waves)-1]
	w.unacked++
	if last := len(w.charges) - 1; last >= 0 && w.charges[last].tenant == c.tenant {
		w.charges[last].cost += c.cost
	} else {
		w.charges = append(w.charges, c)
	}
	p.owner.add(c, 1)
}

// spread notes a charge at a station, and returns how much the tenant has been given at others since its last one there.
func (b *books) spread(s *station, c charge) (elsewhere int) {
	if len(b.stations) < 2 || s == b.unknown {
		return 0
	}
	before := b.given[c.tenant]
	elsewhere = before - s.marks[c.tenant]
	b.given[c.tenant], s.marks[c.tenant] = before+c.cost, before+c.cost
	return elsewhere
}

// report takes in what a deliverer says of itself.
func (b *books) report(load *record.Load, now time.Time) {
	s := b.stations[load.Deliverer]
	if s == nil {
		s = newStation()
		b.stations[load.Deliverer] = s
	}
	s.queued, s.queuedTotal, s.reportedAt, s.readsCarried = load.Tenants, 0, now, load.ReadsCarried
	for _, cost := range load.Tenants {
		s.queuedTotal += int(cost)
	}
	for number, read := range load.Read {
		p := b.partition(number)
		p.read = read
		p.giveTo(s)
	}
	// The next owner may be of a release that makes no reports.
	for number, p := range b.partitions {
		if _, listed := load.Read[number]; p.owner == s && !listed {
			p.giveTo(b.unknown)
		}
	}
}

func (p *partition) giveTo(s *station) {
	if p.owner == s {
		return
	}
	for _, w := range p.waves {
		for _, c := range w.charges {
			p.owner.add(c, -1)
			s.add(c, 1)
		}
	}
	p.owner = s
}

// allReadCarried reports whether the owner of every partition has said that it reads deliveries which have a carrier.
func (b *books) allReadCarried(partitions int32) bool {
	for number := range partitions {
		if !b.partition(number).owner.readsCarried {
			return false
		}
	}
	return partitions > 0
}

// isRead reports whether the deliverer has said that it has read the wave.
func (b *books) isRead(w *wave) bool { return w.offset < b.partition(w.partition).read }

// release forgets each partition's oldest waves, as far as they are gone from the topic.
func (b *books) release(gone func(*wave) bool) (some bool) {
	for _, p := range b.partitions {
		for len(p.waves) > 0 && p.waves[0].unacked == 0 && gone(p.waves[0]) {
			for _, c := range p.waves[0].charges {
				p.owner.add(c, -1)
			}
			p.waves[0], p.waves, some = nil, p.waves[1:], true
		}
	}
	return some
}

// expire forgets the deliverers that have stopped reporting, and how the tenants' work was spread.
func (b *books) expire(now time.Time) (some bool) {
	clear(b.given)
	for id, s := range b.stations {
		clear(s.marks)
		if now.Sub(s.reportedAt) < reportLife {
			continue
		}
		delete(b.stations, id)
		for _, p := range b.partitions {
			if p.owner == s {
				p.giveTo(b.unknown)
			}
		}
		some = true
	}
	return some
}

// unreadSince reports whether anything that was written before the time is still unread.
func (b *books) unreadSince(at time.Time) bool {
	for _, p := range b.partitions {
		if len(p.waves) > 0 && p.waves[0].unacked == 0 && p.waves[0].ackedAt.Before(at) {
			return true
		}
	}
	return false
}
