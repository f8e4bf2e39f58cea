package lane

import (
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Unclaimed is a partition whose backlog this process may not use yet.
type Unclaimed struct {
	Number    int32
	Committed int64
	Rewound   bool
	partition *partition
}

// Unclaimed lists the partitions to claim.
func (s *Scheduler) Unclaimed() (list []Unclaimed) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range s.partitions {
		if !p.claimed {
			list = append(list, Unclaimed{p.number, p.resumedAt, p.rewound, p})
		}
	}
	return list
}

// Fenced says that another process has claimed these partitions of the round.
func (s *Scheduler) Fenced(r *Round, numbers []int32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, number := range numbers {
		r.partitions[number].claimed = false
	}
}

// Claimed takes over what the partition's earlier owner left. Records may have been admitted before it.
func (s *Scheduler) Claimed(u Unclaimed, claim backlog.Claim, left backlog.Left, failing []postgres.HealthReport) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, now := u.partition, time.Now()
	if p.dropped {
		return
	}
	p.claim, p.claimed, p.rewound, p.tails = claim, true, false, map[uuid.UUID]int64{}
	s.seeLoans(p, left.Loans, now)
	for _, summary := range left.Lanes {
		p.tails[summary.Endpoint] = summary.Tail
		l := s.lane(p, backlog.Key{Endpoint: summary.Endpoint, Partition: p.number})
		dealtWith := func(it *item) bool {
			if it.stored() || it.offset > summary.Tail {
				return false
			}
			s.release(it)
			return true
		}
		l.queue, l.unwritten = slices.DeleteFunc(l.queue, dealtWith), slices.DeleteFunc(l.unwritten, dealtWith)
		if summary.Waiting > 0 {
			l.backlogged, l.cursor = true, beforeAll
			s.spill(l, 0)
		}
	}
	for _, report := range failing {
		s.inherit(s.lane(p, backlog.Key{Endpoint: report.EndpointID, Partition: p.number}), report, now)
	}
	for _, l := range p.lanes {
		s.advance(l, now)
	}
	signal(s.BacklogWork)
}
