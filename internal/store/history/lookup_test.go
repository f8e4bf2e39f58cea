package history

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestLookup(t *testing.T) {
	t.Parallel()
	s, ctx := newStore(t), t.Context()
	exec(t, s, "SYSTEM STOP MERGES delivery_log")
	old, again, wide := newEvent("acme", "e1", -72*time.Hour), newEvent("acme", "e1", 0), newEvent("acme", "wide", 0)
	again.Data = []byte("2")
	var many []uuid.UUID
	for n := range lookupDeliveries + 1 {
		many = append(many, endpointID(byte(n+1)))
	}
	outcomes := []*record.Outcome{
		accepted(old, 0, endpointID(1)), accepted(again, 0, endpointID(2)), accepted(wide, 0, many...), epochEnded("acme", endpointID(2), 3),
		accepted(newEvent("globex", "e1", time.Hour), 0, endpointID(200)), accepted(newEvent("acme", "unwanted", 0), 0),
	}
	for n := range uint32(lookupAttempts + 2) {
		outcomes = append(outcomes, progress(old, endpointID(1), step{status: pending, attempts: n + 1, code: 500, after: time.Duration(n) * time.Second}))
	}
	write(t, s, outcomes...)
	write(t, s, outcomes...)

	found, err := s.Lookup(ctx, "acme", "e1")
	check(t, err)
	equal(t, "the newest payload", string(found.Event.GetData()), "2")
	equal(t, "deliveries", withoutAttempts(found.Deliveries), listAll(t, s, DeliveryQuery{Tenant: "acme", EventID: "e1"}))
	equal(t, "statuses", fmt.Sprint(len(found.Deliveries), found.Deliveries[0].Status, " ", found.Deliveries[1].Status), "2exhausted pending")
	retried := found.Deliveries[1]
	first, err := s.Attempts(ctx, retried.Delivery, "", lookupAttempts)
	check(t, err)
	equal(t, "attempts", retried.AttemptPage, first)
	equal(t, "the last attempt shown", [2]int{len(first.Attempts), first.Attempts[lookupAttempts-1].Number}, [2]int{lookupAttempts, 3})

	for id, want := range map[string]string{"wide": "100 true", "unwanted": "0 false"} {
		found, err = s.Lookup(ctx, "acme", id)
		check(t, err)
		equal(t, "deliveries of "+id, fmt.Sprint(len(found.Deliveries), found.MoreDeliveries), want)
	}
	for range maxRowsByID {
		many = append(many, uuid.New())
	}
	write(t, s, accepted(newEvent("acme", "huge", 0), 0, many...))
	found, err = s.Lookup(ctx, "acme", "huge")
	check(t, err)
	equal(t, "more of a huge event", found.MoreDeliveries, true)
	equal(t, "the first of a huge event", withoutAttempts(found.Deliveries), listAll(t, s, DeliveryQuery{Tenant: "acme", EventID: "huge", Limit: 1000})[:lookupDeliveries])
	if _, err := s.Lookup(ctx, "globex", "wide"); !errors.Is(err, ErrNotFound) {
		t.Errorf("another tenant got %v", err)
	}
}

// The events lie in each of the stretches that a list reads, on their borders, and many in one millisecond.
func TestListsCrossStretchesAndTies(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	s.now = func() time.Time { return base }
	exec(t, s, "SYSTEM STOP MERGES event_log")
	const day = 24 * time.Hour
	ages := slices.Concat([]time.Duration{30 * day, 8*day + time.Microsecond, 8 * day, day + time.Microsecond, day}, make([]time.Duration, 40), []time.Duration{-day})
	var outcomes []*record.Outcome
	var want []string
	for i, age := range ages {
		e := newEvent("acme", fmt.Sprint("e", i), -age)
		e.Offset = int64(i)
		outcomes, want = append(outcomes, accepted(e, 0, endpointID(1))), slices.Insert(want, 0, e.GetId())
	}
	write(t, s, outcomes...)
	write(t, s, outcomes...)
	for _, limit := range []int{4, 100} {
		equal(t, "deliveries", eventIDs(listAll(t, s, DeliveryQuery{Tenant: "acme", Limit: limit})), want)
		var got []string
		for q := (EventQuery{Tenant: "acme", Limit: limit}); got == nil || q.Cursor != ""; {
			page, err := s.Events(t.Context(), q)
			check(t, err)
			for _, e := range page.Events {
				got = append(got, e.ID)
			}
			q.Cursor = page.Next
		}
		equal(t, "events", got, want)
	}
}

// A server need not push a filter into a view that runs with its definer's rights, and would then read all of history.
func TestPagesNeedNoDefinerView(t *testing.T) {
	t.Parallel()
	s, ctx, e, endpoint := newStore(t), t.Context(), newEvent("acme", "e1", 0), endpointID(1)
	write(t, s, accepted(e, 0, endpoint), progress(e, endpoint, step{status: exhausted, attempts: 1, code: 400}))
	views := table(t, s, "SELECT name FROM system.tables WHERE database = currentDatabase() AND engine = 'View' AND create_table_query LIKE '%SECURITY DEFINER%'")
	equal(t, "such views", len(views), 4)
	for _, view := range views {
		exec(t, s, "DROP VIEW "+view)
	}
	one := func(what string, n int, err error) {
		t.Helper()
		if n != 1 || err != nil {
			t.Errorf("%s: found %d, %v", what, n, err)
		}
	}
	d, err := s.Delivery(ctx, "acme", deliveryID(e, endpoint))
	one("by ID", d.AttemptCount, err)
	one("list", len(listAll(t, s, DeliveryQuery{Tenant: "acme", Status: Exhausted})), nil)
	attempts, err := s.Attempts(ctx, d, "", 0)
	one("attempts", len(attempts.Attempts), err)
	matches, err := s.Search(ctx, d.ID.String(), 0)
	one("search", len(matches.Deliveries), err)
	hours, err := s.EndpointHours(ctx, "acme", base)
	one("hours", len(hours), err)
	worst, err := s.WorstEndpoints(ctx, base, 0)
	one("worst", len(worst), err)
	points, err := s.Traffic(ctx, base, base.Add(time.Minute), time.Minute)
	check(t, err)
	one("traffic", int(points[0].Failures), nil)
	missed := 0
	err = s.EachMissed(ctx, "acme", endpoint, 0, time.Time{}, time.Time{}, func(*record.Event) error { missed++; return nil })
	one("missed", missed, err)
}
