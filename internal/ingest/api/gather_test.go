package api

import (
	"testing"
	"time"
)

func TestGatheringDelaysOnlyACrowd(t *testing.T) {
	var g gatherer
	now := time.Now()
	// round has so many publishers arrive one after another, and returns the number of writes.
	round := func(publishers int) (writes int, lastSent bool) {
		for range publishers {
			now = now.Add(50 * time.Microsecond)
			if lastSent = g.join(1, now); lastSent {
				writes++
			}
		}
		for range publishers {
			g.leave()
		}
		now = now.Add(GatherTime)
		return writes, lastSent
	}
	for range 100 {
		if _, sent := round(1); !sent {
			t.Fatal("a lone publisher had to wait")
		}
	}
	for range 10 {
		round(32)
	}
	if writes, _ := round(32); writes > 2 {
		t.Errorf("32 publishers took %d writes", writes)
	}
	if !g.join(enoughEvents, now) {
		t.Error("a large request had to wait")
	}
	g.leave()
	now = now.Add(time.Second)
	if _, sent := round(1); !sent {
		t.Error("after a pause, a lone publisher had to wait")
	}
}
