package offsets

import (
	"flag"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose another
	os.Exit(m.Run())
}

// After any run of reads, finishes, commits and crashes, an owner is asked to do exactly what no commit called finished.
func TestResumingRepeatsOnlyWhatWasNotCommitted(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		first := rapid.Int64Range(0, 1<<40).Draw(t, "first")
		tracker, next := Resume(-1, ""), first
		committed, metadata := int64(-1), ""
		finished, durable := map[int64]bool{}, map[int64]bool{}
		var open []int64
		t.Repeat(map[string]func(*rapid.T){
			"read": func(t *rapid.T) {
				for range rapid.IntRange(1, 100).Draw(t, "records") {
					if todo := tracker.Begin(next); todo == finished[next] {
						t.Fatalf("offset %d: to do is %v, but finished is %v", next, todo, finished[next])
					} else if todo {
						open = append(open, next)
					}
					next++
				}
			},
			"finish": func(t *rapid.T) {
				for range rapid.IntRange(0, len(open)).Draw(t, "records") {
					i := rapid.IntRange(0, len(open)-1).Draw(t, "which")
					tracker.Done(open[i])
					tracker.Done(open[i])
					finished[open[i]] = true
					open = slices.Delete(open, i, i+1)
				}
			},
			"commit": func(t *rapid.T) {
				var whole bool
				if committed, metadata, whole = tracker.Commit(); !whole {
					t.Fatal("a small commit did not fit")
				}
				if len(open) > 0 && committed != open[0] {
					t.Fatalf("committed %d, but the lowest open offset is %d", committed, open[0])
				}
				durable = maps.Clone(finished)
			},
			"crash": func(*rapid.T) {
				tracker, next, open, finished = Resume(committed, metadata), max(committed, first), nil, maps.Clone(durable)
			},
		})
	})
}

func TestMetadataStaysWithinTheBrokersLimit(t *testing.T) {
	for name, c := range map[string]struct {
		records   int64
		openOneIn int
		whole     bool
	}{
		"one straggler in a million":     {1_000_000, 1_000_000, true},
		"every other one of 20,000":      {20_000, 2, true},
		"too many gaps over a long span": {200_000, 10, false},
	} {
		t.Run(name, func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, 2))
			tracker, open := Resume(0, ""), map[int64]bool{}
			for offset := range c.records {
				if tracker.Begin(offset); offset == 0 || random.IntN(c.openOneIn) == 0 {
					open[offset] = true
				} else {
					tracker.Done(offset)
				}
			}
			if len(tracker.begun) > 2*len(open)+65 {
				t.Errorf("holds %d entries for %d open records", len(tracker.begun), len(open))
			}
			offset, metadata, whole := tracker.Commit()
			if len(metadata) > 4096 || whole != c.whole {
				t.Fatalf("%d bytes of metadata, whole: %v", len(metadata), whole)
			}
			resumed, repeats := Resume(offset, metadata), 0
			for offset := range c.records {
				switch todo := resumed.Begin(offset); {
				case open[offset] && !todo:
					t.Fatalf("open offset %d was lost", offset)
				case !open[offset] && todo:
					repeats++
				}
			}
			if whole == (repeats > 0) {
				t.Errorf("%d repeats, whole: %v", repeats, whole)
			}
		})
	}
}

// Commits outlive releases, so these texts must always mean the same.
func TestStoredMetadata(t *testing.T) {
	for metadata, want := range map[string][]span{
		"hf1r:ZAECAwQ":      {{101, 103}, {106, 110}},
		"hf1b:ZMYD":         {{101, 103}, {106, 110}},
		"hf1r:ZQECAwQ":      nil, // written for offset 101
		"hf2r:ZAECAwQ":      nil,
		"some-member-id-42": nil,
	} {
		if got := decode(100, metadata); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", metadata, got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(int64(100), "hf1r:ZAECAwQ")
	f.Add(int64(100), "hf1b:ZMYD")
	f.Fuzz(func(t *testing.T, offset int64, metadata string) {
		at := offset
		for _, s := range decode(offset, metadata) {
			if s.start < at || s.end < s.start {
				t.Fatalf("span %v is out of order after %d", s, at)
			}
			at = s.end
		}
		if committed, _, _ := Resume(offset, metadata).Commit(); committed != offset {
			t.Fatalf("resumed at %d, but would commit %d", offset, committed)
		}
	})
}
