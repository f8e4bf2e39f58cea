package deferred

import (
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

const (
	// turnCost is how much one turn sends, and passCost how much is sent before the caller reads its topics again.
	turnCost, passCost = 16, 2048
	// rateSlack is how much of its unused rate limit a tenant keeps, and minPause the least wait for more.
	rateSlack, minPause = 250 * time.Millisecond, 10 * time.Millisecond
)

// Sender carries work out. It is called with the queue locked.
type Sender interface {
	// Expand returns an event's deliveries to the endpoints whose IDs come after the given one, in the order of IDs.
	Expand(w *record.Work, after uuid.UUID) ([]*record.Target, error)
	// Send writes one delivery, or reports that its deliverer has no room for the tenant. The target is nil if the work
	// is a delivery itself.
	Send(tenant string, weight, cost int, w *record.Work, target *record.Target) (sent bool, err error)
}

// Pass is how things stand after Serve.
type Pass struct {
	// Again is when to call Serve even if nothing has changed. It is zero if nothing waits.
	Again time.Time
	// Changed means that there is something for an update, and Hurry that it should be made now.
	Changed, Hurry bool
	// Crowded means that a whole update is waiting for Postgres, beside the one that it may be saving. Crowding lists the
	// partitions that have just added to that.
	Crowded  bool
	Crowding []kafka.Partition
	// Full means that nothing more may be added until an update has been saved.
	Full bool
	// Saturated means that all that is left waits for the deliverers.
	Saturated bool
}

// Serve sends what it can, tenant by tenant. Opened means that what Send has refused is worth trying again.
func (q *Queue) Serve(s Sender, opened bool, now time.Time) (Pass, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if opened {
		q.gated = q.rejoin(q.gated)
	}
	if !now.Before(q.pacedUntil) {
		q.paced = q.rejoin(q.paced)
	}
	for spent := 0; q.line.Len() > 0 && spent < passCost; {
		t := q.line.First()
		cost, err := q.turn(s, t, now)
		if err != nil {
			return Pass{}, err
		}
		if spent += cost; cost > 0 {
			q.clock.Charge(&t.Account, cost)
		} else {
			q.line.Leave()
			q.setAside(t, now)
		}
	}
	q.dropServed()
	q.evict(now)
	q.offerLoads()
	q.count(now)

	pass := Pass{
		Saturated: len(q.gated) > 0 && q.line.Len() == 0,
		Changed:   len(q.dirty) > 0,
		Hurry:     q.behindBytes-q.savingBytes > q.bounds.behind/8 || q.readyBytes > q.bounds.ready,
		Crowded:   q.behindBytes-q.savingBytes > q.bounds.behind/3,
		Full:      q.behindBytes > q.bounds.behind || q.readyBytes > q.bounds.ready*3/2,
	}
	if pass.Crowded {
		pass.Crowding = slices.Collect(maps.Keys(q.overflowing))
	}
	clear(q.overflowing)
	switch {
	case q.line.Len() > 0:
		pass.Again = now
	case len(q.flows) > 0:
		if pass.Again = now.Add(evictGap); len(q.paced) > 0 && q.pacedUntil.Before(pass.Again) {
			pass.Again = q.pacedUntil
		}
	}
	return pass, nil
}

func (q *Queue) giveTurn(f *flow) {
	t := f.tenant
	if !f.inTurn {
		f.inTurn = true
		t.turns = append(t.turns, f)
	}
	if !t.waiting {
		t.waiting = true
		q.line.Join(&q.clock, &t.Account, t)
	}
}

func (q *Queue) rejoin(tenants []*tenant) []*tenant {
	for _, t := range tenants {
		q.line.Join(&q.clock, &t.Account, t)
	}
	clear(tenants)
	return tenants[:0]
}

// setAside is for a tenant that could send nothing in its turn.
func (q *Queue) setAside(t *tenant, now time.Time) {
	switch {
	case len(t.turns) == 0:
		t.waiting = false
		q.retire(t)
	case t.nextAt.After(now):
		if at := now.Add(max(t.nextAt.Sub(now), minPause)); len(q.paced) == 0 || at.Before(q.pacedUntil) {
			q.pacedUntil = at
		}
		q.paced = append(q.paced, t)
	default:
		q.gated = append(q.gated, t)
	}
}

// turn serves the first of the tenant's flows that can go on, which then goes to the back.
func (q *Queue) turn(s Sender, t *tenant, now time.Time) (cost int, err error) {
	for tries := len(t.turns); tries > 0 && cost == 0 && err == nil && !t.nextAt.After(now); tries-- {
		f := t.turns[0]
		t.turns[0], t.turns, f.inTurn = nil, t.turns[1:], false
		for step := 1; step > 0 && cost < turnCost && len(f.ready) > 0 && err == nil; cost += step {
			step, err = q.step(s, f, now)
		}
		q.update(f)
	}
	return cost, err
}

// step sends the flow's next delivery, and returns its cost, or 0 if it has to wait.
func (q *Queue) step(s Sender, f *flow, now time.Time) (cost int, err error) {
	r, t := f.ready[0], f.tenant
	w := r.work[0]
	cost = share.Cost(payloadOf(w))
	if !f.expanded {
		if f.expanded, f.targets = true, []*record.Target{nil}; w.Event != nil {
			if f.targets, err = s.Expand(w, r.DoneEndpoint); err != nil {
				return 0, err
			}
		}
	}
	if len(f.targets) > 0 {
		if t.nextAt.After(now) {
			return 0, nil
		}
		target := f.targets[0]
		if sent, err := s.Send(t.name, t.Weight, cost, w, target); !sent || err != nil {
			return 0, err
		}
		if t.RateLimit > 0 {
			if earliest := now.Add(-rateSlack); t.nextAt.Before(earliest) {
				t.nextAt = earliest
			}
			t.nextAt = t.nextAt.Add(time.Duration(float64(time.Second) / t.RateLimit))
		}
		f.targets = f.targets[1:]
		copy(r.DoneEndpoint[:], target.GetEndpointId())
	}
	q.markDirty(r)
	if len(f.targets) == 0 {
		r.work[0], r.work, r.Progress = nil, r.work[1:], Progress{Done: r.Done + 1}
		f.targets, f.expanded, f.count = nil, false, f.count-1
		q.grow(r, -sizeOf(w))
		if len(r.work) == 0 {
			f.ready[0], f.ready = nil, f.ready[1:]
			f.noteServed(r)
		}
	}
	return cost, nil
}

func (f *flow) noteServed(r *run) {
	if r.state == fresh {
		return
	}
	if f.served == nil {
		f.served = map[uuid.UUID]bool{}
	}
	f.served[r.id] = false
}

// dropServed forgets the newest runs that were served before they had to be stored, which is the usual way.
func (q *Queue) dropServed() {
	for last := len(q.dirty) - 1; last >= 0 && q.dirty[last].state == fresh && len(q.dirty[last].work) == 0; last-- {
		f := q.dirty[last].flow
		q.dirty[last], q.dirty = nil, q.dirty[:last]
		f.unsaved--
		q.update(f)
	}
}
