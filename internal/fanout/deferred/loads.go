package deferred

import (
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/kafka"
)

const (
	// One flow reads up to runsPerLoad at a time, and all of a round's together about runsPerRound.
	runsPerLoad, runsPerRound = 8, 16
	// A flow keeps what it has read for at least residence, unless memory is overfull.
	residence, evictGap = time.Second, 250 * time.Millisecond
)

// Summary is what Postgres holds of one flow.
type Summary struct {
	Key
	Count int
	Since time.Time
	// FirstID and FirstSeq are those of its first row.
	FirstID  uuid.UUID
	FirstSeq int64
}

// Own takes over partitions, with what their earlier owners left.
func (q *Queue) Own(partitions []kafka.Partition, left []Summary) {
	q.mu.Lock()
	for _, p := range partitions {
		q.owned[p] = true
	}
	q.mu.Unlock()
	q.Found(left)
}

// Owned lists the partitions.
func (q *Queue) Owned() []kafka.Partition {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Collect(maps.Keys(q.owned))
}

// Found has a flow read from its start if its first row would otherwise never be. Such rows come from a repair, a restore,
// a topic that is read no more, or an instance that has lost the partition.
func (q *Queue) Found(summaries []Summary) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, s := range summaries {
		if !q.owned[s.Partition] {
			continue
		}
		f := q.flow(s.Key, s.Since)
		if willRead := s.FirstSeq > f.cursor && (f.unloaded || f.arriving > 0); !willRead && !f.has(s.FirstID) {
			f.unloaded, f.rewind, f.count = true, true, max(f.count, s.Count)
			q.update(f)
		}
	}
}

// has reports whether a row is in memory, or has been served.
func (f *flow) has(id uuid.UUID) bool {
	_, served := f.served[id]
	return served || slices.ContainsFunc(f.ready, func(r *run) bool { return r.id == id })
}

// Load asks for up to Limit rows of a flow, after a Seq.
type Load struct {
	Key
	After int64
	Limit int
	Rows  []Row

	flow    *flow
	arrived int
}

func (q *Queue) mayLoad() bool { return len(q.toLoad) > 0 && q.readyBytes < q.bounds.ready*3/4 }

func (q *Queue) offerLoads() {
	if q.mayLoad() {
		select {
		case q.LoadWork <- struct{}{}:
		default:
		}
	}
}

// TakeLoads returns the next round of reads, which must be given to Loaded.
func (q *Queue) TakeLoads() (loads []Load) {
	q.mu.Lock()
	defer q.mu.Unlock()
	each := min(max(q.allowance()/q.bounds.run/max(len(q.toLoad), 1), 1), runsPerLoad)
	for q.mayLoad() && len(loads)*each < runsPerRound {
		f := q.toLoad[0]
		q.toLoad[0], q.toLoad = nil, q.toLoad[1:]
		if f.rewind {
			f.cursor, f.rewind = 0, false
		}
		loads = append(loads, Load{Key: f.key, After: f.cursor, Limit: each, flow: f, arrived: f.arrived})
	}
	return loads
}

// Loaded takes in a round of reads.
func (q *Queue) Loaded(loads []Load, now time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, load := range loads {
		f := load.flow
		if f.loading = false; f.gone {
			continue
		}
		for _, row := range load.Rows {
			if f.cursor = row.Seq; f.has(row.ID) {
				continue
			}
			if f.resume != nil && f.resume.id == row.ID {
				row.Progress, f.resume = f.resume.Progress, nil // Postgres may not have it yet
			}
			r := &run{flow: f, state: stored, id: row.ID, seq: row.Seq, since: row.Since, Progress: row.Progress, work: row.Work[row.Done:]}
			clear(row.Work[:row.Done])
			for _, w := range r.work {
				q.grow(r, sizeOf(w))
			}
			f.ready = append(f.ready, r)
		}
		maps.DeleteFunc(f.served, func(_ uuid.UUID, removed bool) bool { return removed })
		f.loadedAt, f.unloaded = now, len(load.Rows) == load.Limit || f.arrived != load.arrived || f.rewind
		q.update(f)
	}
	q.offerLoads()
}

// evict drops stored work from memory when that is overfull, or when flows that are stuck keep others from being read.
func (q *Queue) evict(now time.Time) {
	overfull := q.readyBytes > q.bounds.ready
	if !overfull && (len(q.toLoad) == 0 || q.mayLoad() || now.Sub(q.evictedAt) < evictGap) {
		return
	}
	q.evictedAt = now
	for _, f := range q.flows {
		if q.readyBytes <= q.bounds.ready/2 {
			return
		}
		if len(f.ready) == 0 || !overfull && now.Sub(f.loadedAt) < residence || slices.ContainsFunc(f.ready, func(r *run) bool { return r.state != stored }) {
			continue
		}
		if f.loading && !slices.Contains(q.toLoad, f) {
			continue // its read is under way, and goes on from what it has
		}
		for _, r := range f.ready {
			f.cursor = min(f.cursor, r.seq-1)
		}
		// The run keeps its size, by which an update tells it from one that is done.
		f.resume = f.ready[0]
		f.resume.work = nil
		q.readyBytes -= f.readyBytes
		f.ready, f.readyBytes, f.targets, f.expanded = nil, 0, nil, false
		f.unloaded = true
		q.update(f)
	}
}
