package deferred

import (
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Row is a run as Postgres has it.
type Row struct {
	ID uuid.UUID
	Key
	Seq   int64
	Since time.Time
	Progress
	Work []*record.Work
}

// Update is what has changed since the last one. Saving it twice has the effect of once.
type Update struct {
	// Add gets each row's Seq from being saved. Advance has only the ID and the progress.
	Add, Advance []Row
	Remove       []uuid.UUID
	// Read has the offsets whose work is all sent or stored once the update is.
	Read []Span

	// added and removed have the runs of Add and Remove, and flows the flow of every run in the update.
	added, removed []*run
	flows          []*flow
}

// Cut returns the next update. The one before must have been given to Saved.
func (q *Queue) Cut() *Update {
	q.mu.Lock()
	defer q.mu.Unlock()
	u := &Update{Read: slices.Collect(maps.Values(q.read))}
	clear(q.read)
	for _, r := range q.dirty {
		f := r.flow
		r.dirty, u.flows = false, append(u.flows, f)
		switch {
		case r.state == fresh && len(r.work) == 0:
		case r.state == fresh:
			r.state, r.id, r.Done = saving, uuid.New(), 0
			u.Add = append(u.Add, Row{ID: r.id, Key: f.key, Since: r.since, Progress: r.Progress, Work: slices.Clone(r.work)})
			u.added = append(u.added, r)
			if r.behind {
				f.tail, f.arriving = nil, f.arriving+1
				q.savingBytes += r.bytes
			}
		case len(r.work) == 0 && r.bytes == 0:
			u.Remove, u.removed = append(u.Remove, r.id), append(u.removed, r)
		default:
			u.Advance = append(u.Advance, Row{ID: r.id, Progress: r.Progress})
		}
	}
	q.dirty = nil
	return u
}

// Saved takes in an update that Postgres has.
func (q *Queue) Saved(u *Update) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.savingBytes = 0
	for i, r := range u.added {
		f := r.flow
		r.state, r.seq = stored, u.Add[i].Seq
		q.stored += int64(len(u.Add[i].Work))
		if r.behind {
			q.grow(r, -r.bytes)
			f.unloaded, f.arriving, f.arrived = true, f.arriving-1, f.arrived+1
			// The numbers go back when Postgres is restored.
			f.rewind = f.rewind || r.seq <= f.cursor && !f.has(r.id)
		} else if !f.unloaded {
			f.cursor = r.seq
		}
	}
	for _, r := range u.removed {
		if r.flow.loading {
			r.flow.served[r.id] = true
		} else {
			delete(r.flow.served, r.id)
		}
	}
	for _, f := range u.flows {
		f.unsaved--
		q.update(f)
	}
}
