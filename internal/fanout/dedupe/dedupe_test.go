package dedupe

import (
	"strconv"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/postgres/postgrestest"
)

func TestMain(m *testing.M) { testenv.Main(m) }

var one, two = kafka.Partition{Topic: "events", Number: 0}, kafka.Partition{Topic: "events", Number: 1}

func owner(t *testing.T, store *postgres.Store) *Seen {
	s := New()
	for _, p := range []kafka.Partition{one, two} {
		if err := s.Load(t.Context(), store, p); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func save(t *testing.T, s *Seen, store *postgres.Store) {
	if err := s.Cut(time.Now()).Save(t.Context(), store); err != nil {
		t.Fatal(err)
	}
}

func TestOnlyAnotherRecordIsARepeat(t *testing.T) {
	store, now := postgrestest.Migrated(t), time.Now()
	first := owner(t, store)
	if first.Repeat(one, 7, now, "acme", "a") {
		t.Fatal("the first copy was a repeat")
	}
	save(t, first, store)
	first.Repeat(one, 8, now, "acme", "never saved")

	for name, s := range map[string]*Seen{"the same owner": first, "the next owner": owner(t, store)} {
		switch {
		case s.Repeat(one, 7, now, "acme", "a"), s.Repeat(one, 8, now, "acme", "never saved"):
			t.Errorf("%s dropped a first copy that it read again", name)
		case !s.Repeat(one, 9, now, "acme", "a"), !s.Repeat(two, 7, now, "acme", "a"):
			t.Errorf("%s missed a repeat", name)
		case s.Repeat(one, 10, now, "other", "a"), s.Repeat(one, 11, now, "acm", "ea"):
			t.Errorf("%s confused two tenants", name)
		}
	}
}

func TestAnIDIsForgottenOnlyWhenBothOldAndFarBack(t *testing.T) {
	store := postgrestest.Migrated(t)
	s, began := owner(t, store), time.Now().Add(-time.Hour)
	remembers := func(s *Seen, p kafka.Partition) bool { return s.Repeat(p, 1<<40, began, "acme", p.String()) }
	fill := func(p kafka.Partition, from, count int, published time.Time) {
		for i := from; i < from+count; i++ {
			s.Repeat(p, int64(i), published, "acme", p.String()+"-"+strconv.Itoa(i))
		}
		save(t, s, store)
	}
	s.Repeat(one, 0, began, "acme", one.String())
	s.Repeat(two, 0, began, "acme", two.String())
	save(t, s, store)

	fill(one, 1, minEvents+1, began.Add(minAge))
	fill(two, 1, minEvents-1, began.Add(3*minAge))
	if !remembers(s, one) || !remembers(s, two) {
		t.Fatal("an ID that is recent, or among the last 100,000, was forgotten")
	}
	fill(one, minEvents+2, 1, began.Add(minAge+time.Second))
	fill(two, minEvents, 1, began.Add(3*minAge))
	for _, s := range []*Seen{s, owner(t, store)} {
		if remembers(s, one) || remembers(s, two) {
			t.Error("an ID that is neither was kept")
		}
	}
}
