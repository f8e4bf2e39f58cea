// Package dedupe remembers the event IDs that fanout has taken lately, so that a repeat is not sent again.
//
// An ID is remembered with the position of its first copy, and only a record elsewhere is a repeat. So reading the
// first copy again, after a crash or a reset of offsets, always sends it again: it can be repeated but never dropped.
package dedupe

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/hookflume/hookflume/internal/store/kafka"
)

// Each partition remembers its last minEvents events, and all of the last minAge up to maxEvents.
const (
	minEvents = 100_000
	minAge    = 10 * time.Minute
	maxEvents = 1_000_000
)

type fingerprint [16]byte

// entrySize is that of a fingerprint and an offset.
const entrySize = len(fingerprint{}) + 8

// chunk is the entries of one partition and one commit: the unit that is stored, and forgotten.
type chunk struct {
	// seq is given by Postgres, and is 0 until the chunk is stored.
	seq     int64
	newest  time.Time
	entries []byte
}

func (c *chunk) len() int { return len(c.entries) / entrySize }

func (c *chunk) each(fn func(fingerprint, int64)) {
	for rest := c.entries; len(rest) >= entrySize; rest = rest[entrySize:] {
		fn(fingerprint(rest), int64(binary.BigEndian.Uint64(rest[len(fingerprint{}):])))
	}
}

type window struct {
	// tag tells this partition's offsets from another's.
	tag    uint16
	open   chunk
	closed []*chunk
	count  int
}

// place packs an offset and a tag into one word, which keeps the map small.
func (w *window) place(offset int64) uint64 { return uint64(offset)<<16 | uint64(w.tag) }

// Seen covers all the partitions of one fanout process, so it also catches a repeat that landed on another of them.
// It is not safe for concurrent use.
type Seen struct {
	first   map[fingerprint]uint64
	windows map[kafka.Partition]*window
	tags    map[kafka.Partition]uint16
}

// New remembers nothing.
func New() *Seen {
	return &Seen{first: map[fingerprint]uint64{}, windows: map[kafka.Partition]*window{}, tags: map[kafka.Partition]uint16{}}
}

// restore starts a partition's window from its stored chunks, oldest first.
func (s *Seen) restore(p kafka.Partition, chunks []*chunk) {
	if _, known := s.tags[p]; !known {
		s.tags[p] = uint16(len(s.tags))
	}
	w := &window{tag: s.tags[p], closed: chunks}
	s.windows[p] = w
	for _, c := range chunks {
		w.count += c.len()
		c.each(func(f fingerprint, offset int64) { s.first[f] = w.place(offset) })
	}
}

// Repeat reports whether another record had this tenant and ID. If not, this one is remembered as the first copy.
// The partition must have been loaded.
func (s *Seen) Repeat(p kafka.Partition, offset int64, published time.Time, tenant, id string) bool {
	var text [2*128 + 1]byte
	sum := sha256.Sum256(append(append(append(text[:0], tenant...), 0), id...))
	f, w := fingerprint(sum[:]), s.windows[p]
	if first, seen := s.first[f]; seen {
		return first != w.place(offset)
	}
	s.first[f] = w.place(offset)
	w.open.entries = binary.BigEndian.AppendUint64(append(w.open.entries, f[:]...), uint64(offset))
	if published.After(w.open.newest) {
		w.open.newest = published
	}
	return false
}

// Forget drops a partition's window.
func (s *Seen) Forget(p kafka.Partition) {
	if w := s.windows[p]; w != nil {
		for _, c := range append(w.closed, &w.open) {
			s.drop(w, c)
		}
		delete(s.windows, p)
	}
}

func (s *Seen) drop(w *window, c *chunk) {
	c.each(func(f fingerprint, offset int64) {
		if s.first[f] == w.place(offset) {
			delete(s.first, f)
		}
	})
}

// Update is what has changed since the last one, for Save.
type Update []partitionUpdate

type partitionUpdate struct {
	partition kafka.Partition
	added     *chunk
	// expiredThrough is the seq of the newest chunk forgotten, or 0.
	expiredThrough int64
}

// Cut closes the open chunks and forgets what has aged out. The previous Update must have been saved.
func (s *Seen) Cut(now time.Time) (update Update) {
	for p, w := range s.windows {
		if w.open.len() == 0 {
			continue
		}
		added := w.open
		w.open = chunk{}
		// Age is in publishing time, so that lag does not use it up; a clock that runs ahead does not count.
		added.newest = kafka.Earlier(added.newest, now)
		w.closed, w.count = append(w.closed, &added), w.count+added.len()
		change := partitionUpdate{partition: p, added: &added}
		for {
			oldest := w.closed[0]
			left := w.count - oldest.len()
			if left < minEvents || left < maxEvents && added.newest.Sub(oldest.newest) <= minAge {
				break
			}
			s.drop(w, oldest)
			w.closed[0] = nil
			w.closed, w.count, change.expiredThrough = w.closed[1:], left, oldest.seq
		}
		update = append(update, change)
	}
	return update
}
