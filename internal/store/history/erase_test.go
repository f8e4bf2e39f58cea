package history

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestWhatIsErasedIsNotWrittenAgain(t *testing.T) {
	t.Parallel()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	url := testenv.ClickHouse(t)
	check(Migrate(t.Context(), url, MigrateOptions{}))
	s, err := Open(url)
	check(err)
	defer s.Close()

	// Its name needs quoting wherever it goes.
	const tenant, generation = `o'a\c"me{x}?`, 5
	gone, fresh, other := uuid.New(), uuid.New(), uuid.New()
	var erased Erased
	write := func() {
		b := NewBatch()
		for _, c := range []struct {
			id, tenant string
			generation int64
			endpoint   uuid.UUID
		}{{"old", tenant, 0, gone}, {"new", tenant, generation, fresh}, {"other", "globex", 0, other}} {
			now, id := time.Now().UnixMicro(), uuid.New()
			check(b.addAccepted(&record.Accepted{
				Event:   &record.Event{Tenant: c.tenant, Id: c.id, Generation: c.generation, PublishedAt: now},
				Targets: []*record.Target{{DeliveryId: id[:], EndpointId: c.endpoint[:]}},
			}))
			check(b.addAccepted(&record.Accepted{Event: &record.Event{
				Tenant: event.OperatorTenant, Key: c.tenant, Id: "about " + c.id, PublishedAt: now, Data: fmt.Appendf(nil, `{"endpoint_id":%q}`, c.endpoint),
			}}))
			check(b.addEpochEnded(&record.EpochEnded{Tenant: c.tenant, EndpointId: c.endpoint[:]}))
		}
		check(erased.Drop(t.Context(), s, b))
		check(s.Write(t.Context(), b))
	}
	holds := func(query string, want ...string) {
		t.Helper()
		got, err := selectAll(t.Context(), s, query, nil, scanValue[string])
		if slices.Sort(got); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %q, %v; want %q", query, got, err, want)
		}
	}
	write()
	check(s.NoteErasures(t.Context(), []Erasure{{Tenant: tenant, Generation: generation, Endpoints: []uuid.UUID{gone}}}))
	check(s.Erase(t.Context(), []string{tenant}, []int64{generation}))
	for range 2 {
		holds(`SELECT DISTINCT event_id FROM event_log`, "about new", "about other", "new", "other")
		holds(`SELECT DISTINCT event_id FROM delivery_log`, "new", "other")
		holds(`SELECT toString(uniqExact(endpoint_id)) FROM epoch_ends`, "2")
		write()
	}

	tables := []string{"erasures"}
	for _, e := range erasable {
		tables = append(tables, e.table)
	}
	holds(`SELECT table FROM system.columns WHERE database = currentDatabase() AND name = 'tenant'
		AND table IN (SELECT name FROM system.tables WHERE database = currentDatabase() AND engine LIKE '%MergeTree')`,
		slices.Compact(slices.Sorted(slices.Values(tables)))...)

	s.GuardErasures()([]string{tenant})
	soon, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := s.Deliveries(soon, DeliveryQuery{Tenant: tenant, Limit: 1}); !errors.Is(err, ErrErasing) {
		t.Errorf("during its erasure, the tenant's deliveries gave %v", err)
	}
	_, err = s.Deliveries(t.Context(), DeliveryQuery{Tenant: "globex", Limit: 1})
	check(err)
}
