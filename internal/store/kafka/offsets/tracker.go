// Package offsets follows which records of a partition are finished when they finish out of order.
//
// The offset to commit is the lowest unfinished one. What is finished beyond it goes in the commit's metadata, so that
// one slow request does not make the next owner repeat everything behind it.
package offsets

import (
	"cmp"
	"slices"
)

// span is the offsets from start up to but not including end.
type span struct{ start, end int64 }

type entry struct {
	offset int64
	done   bool
}

// Tracker is not safe for concurrent use. Its memory grows with the unfinished records, not with the finished ones.
type Tracker struct {
	// next is one past the last offset begun; at first, the committed offset or -1.
	next int64
	// begun is in order of offset. Finished entries are swept out once they are the majority.
	begun []entry
	open  int
	// inherited is what an earlier owner finished at or beyond next.
	inherited []span
}

// Resume starts from a commit. Metadata that it cannot read is ignored, which repeats records but loses none.
func Resume(committed int64, metadata string) *Tracker {
	return &Tracker{next: committed, inherited: decode(committed, metadata)}
}

// Next is the lowest offset that Begin accepts.
func (t *Tracker) Next() int64 { return t.next }

// Begin takes the next record read, and reports whether it still has to be done.
func (t *Tracker) Begin(offset int64) bool {
	t.next = offset + 1
	for len(t.inherited) > 0 && t.inherited[0].end <= offset {
		t.inherited = t.inherited[1:]
	}
	if len(t.inherited) > 0 && t.inherited[0].start <= offset {
		return false
	}
	t.begun = append(t.begun, entry{offset: offset})
	t.open++
	return true
}

// Done finishes a record. One that is not open is ignored.
func (t *Tracker) Done(offset int64) {
	i, found := slices.BinarySearchFunc(t.begun, offset, func(e entry, offset int64) int { return cmp.Compare(e.offset, offset) })
	if !found || t.begun[i].done {
		return
	}
	t.begun[i].done = true
	t.open--
	if len(t.begun) > 2*t.open+64 {
		t.begun = slices.DeleteFunc(t.begun, func(e entry) bool { return e.done })
	}
}

// Commit returns what to commit. If the metadata cannot hold all that is finished, whole is false.
func (t *Tracker) Commit() (offset int64, metadata string, whole bool) {
	var finished []span
	add := func(s span) {
		if last := len(finished) - 1; last >= 0 && finished[last].end == s.start {
			finished[last].end = s.end
		} else if s.start < s.end {
			finished = append(finished, s)
		}
	}
	offset, from := t.next, t.next
	for _, e := range t.begun {
		if !e.done {
			add(span{from, e.offset})
			offset, from = min(offset, e.offset), e.offset+1
		}
	}
	add(span{from, t.next})
	for _, s := range t.inherited {
		add(span{max(s.start, t.next), s.end})
	}
	metadata, whole = encode(offset, finished)
	return offset, metadata, whole
}
