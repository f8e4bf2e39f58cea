package deferred

import (
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres/postgrestest"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestRowsAreStoredOnceReadInOrderAndAdopted(t *testing.T) {
	store, key := postgrestest.Migrated(t), Key{kafka.Partition{Topic: "orders", Number: 4}, "acme"}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	row := func(data ...string) Row {
		r := Row{ID: uuid.New(), Key: key, Since: time.Now().Add(-time.Hour)}
		for _, text := range data {
			r.Work = append(r.Work, &record.Work{Event: &record.Event{Data: []byte(text), PublishedAt: 1}})
		}
		return r
	}
	first := &Update{Add: []Row{row("1"), row("2", "1.10"), row("4")}}
	progress := Progress{Done: 1, DoneEndpoint: uuid.UUID{7}}
	second := &Update{Advance: []Row{{ID: first.Add[1].ID, Progress: progress}, {ID: first.Add[1].ID}}, Remove: []uuid.UUID{first.Add[0].ID}}
	for _, u := range []*Update{first, first, second, second} {
		check(u.Save(t.Context(), store))
	}

	loads := []Load{{Key: key, Limit: 5}, {Key: key, After: first.Add[1].Seq, Limit: 5}}
	check(Read(t.Context(), store, loads))
	if all := loads[0].Rows; len(all) != 2 || len(loads[1].Rows) != 1 || all[0].Progress != progress || string(all[0].Work[1].Event.Data) != "1.10" {
		t.Errorf("read %+v", loads)
	}

	check(Adopt(t.Context(), store, []string{source.Topic}, source))
	found, err := Summarize(t.Context(), store, []kafka.Partition{source, key.Partition})
	check(err)
	if len(found) != 1 || found[0].Key != (Key{source, "acme"}) || found[0].Count != 2 || found[0].FirstID != first.Add[1].ID {
		t.Errorf("found %+v", found)
	}
}
