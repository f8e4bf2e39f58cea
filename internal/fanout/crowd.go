package fanout

import (
	"time"

	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

const (
	// fetchWait bounds how long a partition stays unread after it has been resumed.
	fetchWait = 100 * time.Millisecond
	// saturatedRest spares the broker and Postgres many small requests at a time when the deliverers limit the rate.
	saturatedRest = 20 * time.Millisecond
)

// pace decides how to read on. A burst can come faster than Postgres stores it, and then only its own partitions wait.
func (f *fanout) pace(c *kafka.Consumer, pass deferred.Pass, batches []kafka.Batch) kafka.Next {
	for _, p := range pass.Crowding {
		if !f.crowding[p] {
			f.crowding[p] = true
			c.Pause(p)
		}
	}
	if !pass.Crowded {
		for p := range f.crowding {
			if h := f.held[p]; h == nil || !h.paused {
				c.Resume(p)
			}
		}
		clear(f.crowding)
	}
	next := kafka.Next{Wake: pass.Again, Hurry: pass.Hurry, Full: pass.Full}
	if pass.Saturated && isTrickle(batches) {
		next.Rest = saturatedRest
	}
	return next
}

// isTrickle reports whether a poll brought too little to be worth its fetch, and left nothing behind.
func isTrickle(batches []kafka.Batch) bool {
	const worthFetching = 256 << 10
	bytes := 0
	for _, batch := range batches {
		for _, r := range batch.Records {
			bytes += len(r.Value)
		}
		if !batch.Last {
			return false
		}
	}
	return bytes > 0 && bytes < worthFetching
}
