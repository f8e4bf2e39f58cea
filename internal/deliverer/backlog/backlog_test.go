package backlog

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/postgres/postgrestest"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var key = Key{Endpoint: uuid.UUID{1}, Partition: 3}

func entries(attempts uint32, payload int, offsets ...int64) (list []Entry) {
	for _, offset := range offsets {
		list = append(list, Entry{Key: key, Offset: offset, QueuedAt: time.Now(), Delivery: &record.Delivery{
			Id: make([]byte, 16), EndpointId: key.Endpoint[:], Attempts: attempts, Event: &record.Event{Offset: offset, Data: make([]byte, payload)},
		}})
	}
	return list
}

func claim(t *testing.T, s *Store, committed int64) (map[int32]Claim, []Summary) {
	t.Helper()
	c, left, err := s.Claim(t.Context(), key.Partition, committed, false)
	if err != nil {
		t.Fatal(err)
	}
	return map[int32]Claim{key.Partition: c}, left.Lanes
}

// apply does the round and then reads from the start.
func apply(t *testing.T, s *Store, r Round) (page Page, written []int64) {
	t.Helper()
	r.Pages = []Page{{Key: key, After: math.MinInt64 / 2, Limit: 100}}
	if err := s.Apply(t.Context(), &r); err != nil {
		t.Fatal(err)
	}
	for _, e := range r.Pages[0].Entries {
		written = append(written, e.Delivery.Event.Offset)
	}
	return r.Pages[0], written
}

func TestARoundCanBeRepeated(t *testing.T) {
	s := New(postgrestest.Migrated(t), uuid.New())
	claims, _ := claim(t, s, 0)
	round := Round{Claims: claims, Add: entries(0, 10, 9, 5, 7), Rewrite: entries(1, 10, 7), Remove: []Entry{{Key: key, Offset: 5}}}
	for range 2 {
		if page, got := apply(t, s, round); !slices.Equal(got, []int64{7, 9}) || !page.Last || page.Entries[0].Delivery.Attempts != 1 {
			t.Fatalf("read %v", page)
		}
	}
	if _, lanes := claim(t, s, 0); !slices.Equal(lanes, []Summary{{key.Endpoint, 2, 9}}) {
		t.Errorf("the next owner finds %v", lanes)
	}
}

func TestAnEarlierOwnerIsShutOut(t *testing.T) {
	s := New(postgrestest.Migrated(t), uuid.New())
	old, _ := claim(t, s, 0)
	current, _ := claim(t, s, 0)
	err := s.Apply(t.Context(), &Round{Claims: old, Add: entries(0, 10, 1)})
	if fenced, ok := errors.AsType[*FencedError](err); !ok || !slices.Equal(fenced.Partitions, []int32{key.Partition}) {
		t.Fatalf("got %v", err)
	}
	if _, got := apply(t, s, Round{Claims: current}); len(got) > 0 {
		t.Errorf("it stored %v", got)
	}
}

func TestAnEmptyLaneIsKeptUntilItsTailIsCommitted(t *testing.T) {
	s := New(postgrestest.Migrated(t), uuid.New())
	claims, _ := claim(t, s, 0)
	apply(t, s, Round{Claims: claims, Add: entries(0, 10, 9), Remove: []Entry{{Key: key, Offset: 9}}})
	if _, lanes := claim(t, s, 9); len(lanes) != 1 {
		t.Errorf("with offset 9 still to be read, the next owner finds %v", lanes)
	}
	if _, lanes := claim(t, s, 10); len(lanes) != 0 {
		t.Errorf("past it, the next owner finds %v", lanes)
	}
}

func TestANewTopicQueuesBehindWhatIsStored(t *testing.T) {
	db := postgrestest.Migrated(t)
	s := New(db, uuid.New())
	claims, _ := claim(t, s, 0)
	apply(t, s, Round{Claims: claims, Add: entries(0, 10, 0, 50)})

	s = New(db, uuid.New())
	claims, lanes := claim(t, s, -1)
	if _, got := apply(t, s, Round{Claims: claims, Add: entries(0, 10, 0, 1)}); lanes[0].Tail >= 0 || !slices.Equal(got, []int64{0, 50, 0, 1}) {
		t.Errorf("found %v, then read %v", lanes, got)
	}
}

func TestAPageIsBoundedInBytes(t *testing.T) {
	s := New(postgrestest.Migrated(t), uuid.New())
	claims, _ := claim(t, s, 0)
	if page, got := apply(t, s, Round{Claims: claims, Add: entries(0, 512<<10, 1, 2, 3, 4, 5, 6)}); len(got) != 4 || page.Last {
		t.Errorf("read %v, last: %v", got, page.Last)
	}
}

func TestALoanLetsTheEarlierOwnerFinishUntilItRunsOut(t *testing.T) {
	for name, lasts := range map[string]time.Duration{"in time": time.Hour, "too late": -time.Second} {
		t.Run(name, func(t *testing.T) {
			s := New(postgrestest.Migrated(t), uuid.New())
			old, _ := claim(t, s, 0)
			apply(t, s, Round{Claims: old, Add: entries(0, 10, 1, 2), Lend: []Loan{{Key: key, For: lasts}}})
			c, left, err := s.Claim(t.Context(), key.Partition, 3, false)
			if err != nil || !slices.Equal(left.Loans, []uuid.UUID{key.Endpoint}) {
				t.Fatalf("the next owner finds %+v (%v)", left, err)
			}
			look := Round{Claims: map[int32]Claim{key.Partition: c}, Look: []Look{{Partition: key.Partition}}}
			if apply(t, s, look); (len(look.Look[0].Running) == 1) != (lasts > 0) {
				t.Errorf("still running: %v", look.Look[0].Running)
			}
			apply(t, s, Round{Repay: []Repayment{{Key: key, Claim: old[key.Partition], Remove: []Entry{{Key: key, Offset: 1}}, Rewrite: entries(1, 10, 2)}}})
			page, got := apply(t, s, look)
			repaid := slices.Equal(got, []int64{2}) && page.Entries[0].Delivery.Attempts == 1
			untouched := slices.Equal(got, []int64{1, 2}) && page.Entries[1].Delivery.Attempts == 0
			if len(look.Look[0].Running) > 0 || lasts > 0 && !repaid || lasts < 0 && !untouched {
				t.Errorf("afterwards it reads %v, with loans %v", page, look.Look[0].Running)
			}
		})
	}
}
