package lane

import (
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/store/kafka/offsets"
)

// A partition is handed over without waiting for its open requests. Each lane that has some is stored in the backlog
// with a loan, and stays with this process until they have ended. It then stores what became of them and ends the loan.
// The partition's new owner sends nothing to that endpoint before then, so nothing is repeated or out of order.

const (
	// loanMargin is how long a loan outlasts the time-out of its requests, for their outcomes to be written.
	loanMargin = 10 * time.Second
	// loanLook is how often the new owner looks whether a loan has ended.
	loanLook = 100 * time.Millisecond
)

// Lend takes the lanes that have open requests out of closed partitions, as soon as the backlog has them.
func (s *Scheduler) Lend(numbers []int32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.active {
		if len(l.open) > 0 && l.partition == s.partitions[l.key.Partition] && slices.Contains(numbers, l.key.Partition) {
			l.pinned, l.toLend = true, true
			s.markToWrite(l)
		}
	}
}

// takeLoan is for a lane whose deliveries are all in this round or stored already.
func (s *Scheduler) takeLoan(r *Round, l *lane) {
	l.toLend = false
	loan := backlog.Loan{Key: l.key, For: loanMargin}
	if l.target != nil {
		loan.For += l.target.Profile.Timeout
	}
	r.Lend, r.lenders = append(r.Lend, loan), append(r.lenders, l)
}

// lend moves a lane to a partition of its own, which starts nothing and commits nothing.
func (s *Scheduler) lend(l *lane) {
	from := l.partition
	if from.dropped {
		return // the loan runs out by itself
	}
	delete(from.lanes, l.key.Endpoint)
	l.partition = &partition{
		number: from.number, tracker: offsets.Resume(0, ""), changed: true, claim: from.claim, lent: true, closing: true,
		open: len(l.open), settling: len(l.settling),
	}
	from.open, from.settling = from.open-len(l.open), from.settling-len(l.settling)
	if l.isToWrite {
		from.writing--
	}
	for _, it := range l.queue {
		s.memory.move(it, nowhere)
	}
	l.queue = nil
	s.lent++
	s.markToWrite(l)
}

// takeRepayment reports whether the lent lane has finished, and if so puts all that it has to write in the round.
func (s *Scheduler) takeRepayment(r *Round, l *lane) bool {
	if len(l.open)+len(l.settling) > 0 {
		return false
	}
	repayment := backlog.Repayment{Key: l.key, Claim: l.partition.claim}
	repayment.Rewrite, repayment.Remove = l.takeChanges()
	r.Repay, l.partition.dropped = append(r.Repay, repayment), true
	return true
}

// Lent counts the lanes that are still to end their loans.
func (s *Scheduler) Lent() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lent
}

// awaitsLoan reports whether an earlier owner of the partition still has requests open to the lane's endpoint.
func (l *lane) awaitsLoan() bool { return l.partition.loans[l.key.Endpoint] }

// takeLoanLooks asks after the loans that lanes wait for, and reports whether there are any.
func (s *Scheduler) takeLoanLooks(r *Round, now time.Time) (some bool) {
	due := now.Sub(s.loansSeenAt) >= loanLook
	for number, p := range s.partitions {
		if len(p.loans) == 0 || !p.claimed || p.closing {
			continue
		}
		if some = true; due {
			s.loansSeenAt, r.partitions[number], r.Look = now, p, append(r.Look, backlog.Look{Partition: number})
		}
	}
	return some
}

func (s *Scheduler) seeLoans(p *partition, running []uuid.UUID, now time.Time) {
	before := p.loans
	p.loans = make(map[uuid.UUID]bool, len(running))
	for _, id := range running {
		p.loans[id] = true
	}
	for id := range before {
		if l := p.lanes[id]; l != nil && !p.loans[id] {
			s.advance(l, now)
		}
	}
}
