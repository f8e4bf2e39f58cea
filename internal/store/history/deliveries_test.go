package history

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"github.com/google/uuid"
	"google.golang.org/protobuf/proto"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestOneDelivery(t *testing.T) {
	t.Parallel()
	s, ctx, endpoint := newStore(t), t.Context(), endpointID(1)

	t.Run("from pending to delivered", func(t *testing.T) {
		e := newEvent("life", "e1", time.Microsecond)
		created := base.Add(time.Microsecond)
		want := Delivery{
			ID: deliveryID(e, endpoint), Tenant: "life", EndpointID: endpoint, EventID: "e1", EventType: e.GetType(),
			Status: Pending, CreatedAt: created, Epoch: 3,
		}
		expect := func(outcome *record.Outcome) {
			t.Helper()
			write(t, s, outcome)
			got, err := s.Delivery(ctx, "life", want.ID)
			check(t, err)
			equal(t, "delivery", got, want)
		}
		expect(accepted(e, 3, endpoint))
		want.Status = InFlight
		expect(progress(e, endpoint, step{status: inFlight, epoch: 3}))
		want.Status, want.AttemptCount, want.LastResponseStatus, want.LastError = Pending, 1, 500, "HTTP 500"
		want.LastAttemptAt, want.NextRetryAt = created.Add(time.Second), created.Add(61*time.Second)
		expect(progress(e, endpoint, step{status: pending, attempts: 1, epoch: 3, code: 500, after: time.Second}))
		want.Status, want.AttemptCount, want.LastResponseStatus, want.LastError = Delivered, 2, 204, ""
		want.LastAttemptAt, want.NextRetryAt, want.DeliveredAt = created.Add(time.Hour), time.Time{}, created.Add(time.Hour+time.Second)
		expect(progress(e, endpoint, step{status: delivered, attempts: 2, epoch: 3, code: 204, after: time.Hour, took: time.Second}))

		if _, err := s.Delivery(ctx, "another", want.ID); !errors.Is(err, ErrNotFound) {
			t.Fatalf("another tenant got %v", err)
		}
	})

	t.Run("ended by its epoch", func(t *testing.T) {
		own, e := endpointID(2), newEvent("ended", "e1", 0)
		write(t, s, progress(e, own, step{status: pending, attempts: 1, code: 500}), epochEnded("ended", own, 0))
		d, err := s.Delivery(ctx, "ended", deliveryID(e, own))
		check(t, err)
		if d.Status != Exhausted || !d.NextRetryAt.IsZero() || !strings.Contains(d.LastError, "disabled or deleted") {
			t.Fatalf("got %+v", d)
		}
	})

	t.Run("bytes and odd text come back unchanged", func(t *testing.T) {
		e := newEvent(`o'd\d{x:String}`, `'),\N"--\`, 0)
		e.Data = []byte(`{"z":1,"a":9007199254740993,"f":1.10,"h":"<&>"}` + "\n\xff")
		e.Key, e.Traceparent, e.Tracestate, e.Time = "k", "00-a-b-01", "a=b", time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC).UnixMicro()
		sent := progress(e, endpoint, step{status: delivered, attempts: 1, code: 200, took: 1500 * time.Microsecond})
		sent.GetProgress().Attempt.ResponseBody = []byte{0x1f, 0x8b, 0x00, 0xff}
		write(t, s, accepted(e, 0, endpoint), sent)

		found := listAll(t, s, DeliveryQuery{Tenant: e.GetTenant(), EventID: e.GetId()})
		equal(t, "events", eventIDs(found), []string{e.GetId()})
		got, err := s.Event(ctx, found[0])
		check(t, err)
		if !proto.Equal(got, e) {
			t.Fatalf("got %v, want %v", got, e)
		}
		page, err := s.Attempts(ctx, found[0], "", 0)
		check(t, err)
		equal(t, "attempts", page, AttemptPage{Attempts: []Attempt{{
			Number: 1, At: base, Duration: 1500 * time.Microsecond, StatusCode: 200, Outcome: OutcomeDelivered,
			ResponseBody: []byte{0x1f, 0x8b, 0x00, 0xff},
		}}})
	})

	t.Run("attempts across a crash and a redelivery", func(t *testing.T) {
		e := newEvent("tries", "e1", 0)
		outcomes := []*record.Outcome{
			progress(e, endpoint, step{status: pending, attempts: 1, code: 500, after: 1 * time.Second}),
			progress(e, endpoint, step{status: pending, attempts: 1, code: 502, after: 2 * time.Second}),
			progress(e, endpoint, step{status: inFlight, attempts: 1}),
			progress(e, endpoint, step{status: exhausted, attempts: 2, code: 400, after: 3 * time.Second}),
			progress(e, endpoint, step{status: delivered, attempts: 1, ladder: 7, code: 200, after: 4 * time.Second}),
		}
		write(t, s, slices.Concat(outcomes, outcomes)...)
		write(t, s, outcomes...)
		d, err := s.Delivery(ctx, "tries", deliveryID(e, endpoint))
		check(t, err)
		first, err := s.Attempts(ctx, d, "", 2)
		check(t, err)
		second, err := s.Attempts(ctx, d, first.Next, 2)
		check(t, err)
		var got []string
		for _, a := range slices.Concat(first.Attempts, second.Attempts) {
			got = append(got, fmt.Sprint(a.Number, a.StatusCode, " ", a.Outcome))
		}
		equal(t, "attempts", got, []string{"1 200 delivered", "2 400 exhausted", "1 502 retry", "1 500 retry"})
		equal(t, "cursor of the last page", second.Next, "")

		if _, err := s.Event(ctx, d); !errors.Is(err, ErrPayloadExpired) {
			t.Fatalf("a delivery without its event gave %v", err)
		}
		if _, err := s.Deliveries(ctx, DeliveryQuery{Tenant: "tries", Cursor: first.Next}); !errors.Is(err, ErrBadCursor) {
			t.Fatalf("a cursor of attempts gave %v", err)
		}
	})

	t.Run("an event ID that is accepted again", func(t *testing.T) {
		old, again := newEvent("again", "e1", -72*time.Hour), newEvent("again", "e1", 0)
		again.Data = []byte("2")
		write(t, s, accepted(old, 0, endpoint), progress(old, endpoint, step{status: delivered, attempts: 1, code: 200}), accepted(again, 0, endpoint))
		d, err := s.Delivery(ctx, "again", deliveryID(old, endpoint))
		check(t, err)
		equal(t, "status of the newest", d.Status, Pending)
		event, err := s.Event(ctx, d)
		check(t, err)
		equal(t, "payload", string(event.GetData()), "2")
		equal(t, "listed", eventIDs(listAll(t, s, DeliveryQuery{Tenant: "again"})), []string{"e1", "e1"})
	})

	t.Run("odd records do not fail their batch", func(t *testing.T) {
		var outcomes []*record.Outcome
		for day := range 105 {
			outcomes = append(outcomes, progress(newEvent("days", "e", time.Duration(day)*24*time.Hour), endpoint, step{status: pending}))
		}
		for _, extreme := range []int64{math.MinInt64, math.MaxInt64} {
			e := newEvent("odd", fmt.Sprint(extreme), 0)
			e.Time, e.PublishedAt = extreme, extreme
			odd := progress(e, endpoint, step{status: pending, attempts: math.MaxUint32, ladder: extreme, code: math.MaxUint32, epoch: math.MaxUint32})
			p := odd.GetProgress()
			p.NextRetryAt, p.Attempt.DurationMicros = extreme, extreme
			p.Last.Error, p.Attempt.ResponseBody = "x"+strings.Repeat("é", 5000), make([]byte, 5000)
			outcomes = append(outcomes, accepted(e, 0, endpoint), odd)
		}
		write(t, s, outcomes...)
		d := listAll(t, s, DeliveryQuery{Tenant: "odd"})[0]
		equal(t, "error", d.LastError, "x"+strings.Repeat("é", 255))
		page, err := s.Attempts(ctx, d, "", 0)
		check(t, err)
		equal(t, "bytes of response", len(page.Attempts[0].ResponseBody), 1024)
	})
}

// rank is the order that records.proto gives, with time to settle ties.
func rank(a, b step) int {
	class := map[record.Status]int{delivered: 2, exhausted: 1}
	return cmp.Or(cmp.Compare(a.ladder, b.ladder), cmp.Compare(class[a.status], class[b.status]),
		cmp.Compare(a.attempts, b.attempts), cmp.Compare(a.status, b.status), cmp.Compare(a.after, b.after))
}

// randomHistory makes outcomes for two endpoints, the first of which has ended its epoch 0, and works out by itself
// the deliveries that they should give, newest first, and the number of attempts.
func randomHistory(random *rand.Rand, events int) (outcomes []*record.Outcome, want []Delivery, attempts int64) {
	names := map[record.Status]Status{pending: Pending, inFlight: InFlight, delivered: Delivered, exhausted: Exhausted}
	outcomes = append(outcomes, epochEnded("acme", endpointID(1), 0))
	for i := range events {
		// Few distinct times, over several days, so that pages end inside ties.
		e := newEvent("acme", fmt.Sprintf("e%03d", i), -time.Duration(random.IntN(events/4))*time.Hour)
		e.Type = []string{"a", "b"}[random.IntN(2)]
		epoch := random.Uint32N(2)
		outcomes = append(outcomes, accepted(e, epoch, endpointID(1), endpointID(2)))
		for _, endpoint := range []uuid.UUID{endpointID(2), endpointID(1)} {
			top := step{status: pending, epoch: epoch}
			for n := range random.IntN(5) {
				st := step{status: record.Status(1 + random.IntN(4)), attempts: 1 + random.Uint32N(3), epoch: epoch, after: time.Duration(n+1) * time.Second}
				if random.IntN(3) == 0 {
					st.ladder, st.epoch = base.UnixMicro()+random.Int64N(2), 1
				}
				if st.status != inFlight {
					st.code = 200 + uint32(n)
					attempts++
				}
				outcomes = append(outcomes, progress(e, endpoint, st))
				top = slices.MaxFunc([]step{top, st}, rank)
			}
			d := Delivery{
				EndpointID: endpoint, EventID: e.GetId(), EventType: e.GetType(), CreatedAt: storedTime(e.GetPublishedAt()),
				Status: names[top.status], AttemptCount: int(top.attempts), LastResponseStatus: int(top.code), Ladder: top.ladder,
			}
			if endpoint == endpointID(1) && top.epoch == 0 && d.Status != Delivered {
				d.Status = Exhausted
			}
			want = append(want, d)
		}
	}
	slices.SortStableFunc(want, func(a, b Delivery) int {
		return cmp.Or(b.CreatedAt.Compare(a.CreatedAt), cmp.Compare(b.EventID, a.EventID))
	})
	return outcomes, want, attempts
}

// viewed reads the deliveries view, newest first.
func viewed(t *testing.T, s *Store) []Delivery {
	all, err := selectAll(t.Context(), s, `
		SELECT delivery_id, tenant, endpoint_id, event_id, event_type, status, attempt_count, ifNull(last_response_status, 0), last_error, epoch,
			ladder, event_offset, arrayMap(t -> ifNull(toUnixTimestamp64Micro(t), 0), [next_retry_at, last_attempt_at, created_at, delivered_at])
		FROM deliveries ORDER BY created_at DESC, event_offset DESC, event_id DESC, toString(delivery_id) DESC`, nil,
		func(rows driver.Rows) (d Delivery, err error) {
			var status string
			var attempts, code uint16
			var times []int64
			check(t, rows.Scan(&d.ID, &d.Tenant, &d.EndpointID, &d.EventID, &d.EventType, &status, &attempts, &code, &d.LastError, &d.Epoch,
				&d.Ladder, &d.eventOffset, &times))
			d.Status, d.AttemptCount, d.LastResponseStatus = Status(status), int(attempts), int(code)
			d.NextRetryAt, d.LastAttemptAt, d.CreatedAt, d.DeliveredAt = record.Time(times[0]), record.Time(times[1]), record.Time(times[2]), record.Time(times[3])
			return d, nil
		})
	check(t, err)
	return all
}

func TestRepeatsAndDisorderChangeNoList(t *testing.T) {
	t.Parallel()
	s, random := newStore(t), rand.New(rand.NewPCG(1, 2))
	outcomes, all, attempts := randomHistory(random, 300)
	outcomes = slices.Concat(outcomes, outcomes[:len(outcomes)/2])
	random.Shuffle(len(outcomes), func(i, j int) { outcomes[i], outcomes[j] = outcomes[j], outcomes[i] })
	exec(t, s, "SYSTEM STOP MERGES delivery_log")
	for chunk := range slices.Chunk(outcomes, 600) {
		write(t, s, chunk...)
	}

	describe := func(deliveries []Delivery) []string {
		var lines []string
		for _, d := range deliveries {
			lines = append(lines, fmt.Sprintln(d.CreatedAt.UnixMicro(), d.EventID, d.EndpointID, d.Status, d.AttemptCount, d.LastResponseStatus, d.Ladder))
		}
		return lines
	}
	compare := func(t *testing.T, q DeliveryQuery) {
		q.Tenant = "acme"
		want := describe(slices.DeleteFunc(slices.Clone(all), func(d Delivery) bool {
			return cmp.Or(q.EndpointID, d.EndpointID) != d.EndpointID || cmp.Or(q.Status, d.Status) != d.Status ||
				cmp.Or(q.EventType, d.EventType) != d.EventType || cmp.Or(q.EventID, d.EventID) != d.EventID ||
				d.CreatedAt.Before(q.Since) || !q.Until.IsZero() && !d.CreatedAt.Before(q.Until)
		}))
		got := describe(listAll(t, s, q))
		if q.EndpointID == uuid.Nil { // The deliveries of one event are in no promised order.
			slices.Sort(got)
			slices.Sort(want)
		}
		if len(want) == 0 {
			t.Fatal("the case tests nothing")
		}
		equal(t, "deliveries", got, want)
		counts, err := s.Counts(t.Context())
		check(t, err)
		equal(t, "events and attempts", [2]int64{counts.Events, counts.Attempts}, [2]int64{300, attempts})
	}
	for name, q := range map[string]DeliveryQuery{
		"tenant":    {Limit: 151},
		"endpoint":  {EndpointID: endpointID(1), Limit: 70},
		"pending":   {EndpointID: endpointID(1), Status: Pending},
		"in flight": {EndpointID: endpointID(1), Status: InFlight, Limit: 7},
		"delivered": {EndpointID: endpointID(2), Status: Delivered, EventType: "a"},
		"exhausted": {Status: Exhausted, Limit: 100},
		"event":     {EventID: "e007", Limit: 1},
		"span":      {EndpointID: endpointID(2), Since: base.Add(-30 * time.Hour), Until: base.Add(-20 * time.Hour)},
	} {
		t.Run(name, func(t *testing.T) { compare(t, q) })
	}
	t.Run("the view agrees", func(t *testing.T) {
		equal(t, "deliveries", listAll(t, s, DeliveryQuery{Tenant: "acme", Limit: 1000}), viewed(t, s))
	})
	t.Run("after merges", func(t *testing.T) {
		exec(t, s, "SYSTEM START MERGES delivery_log")
		exec(t, s, "OPTIMIZE TABLE delivery_log FINAL")
		compare(t, DeliveryQuery{Limit: 1000})
	})
	t.Run("another tenant", func(t *testing.T) {
		equal(t, "deliveries", listAll(t, s, DeliveryQuery{Tenant: "globex", EndpointID: endpointID(1)}), nil)
	})
}

func TestBadCursors(t *testing.T) {
	t.Parallel()
	s := &Store{}
	for _, cursor := range []string{"!", "ZA", position{at: time.UnixMicro(-5)}.cursor(deliveryCursor), position{at: base}.cursor(deliveryCursor)[:20]} {
		if _, err := s.Deliveries(t.Context(), DeliveryQuery{Cursor: cursor}); !errors.Is(err, ErrBadCursor) {
			t.Errorf("deliveries after %q gave %v", cursor, err)
		}
		if _, err := s.Attempts(t.Context(), Delivery{}, cursor, 0); !errors.Is(err, ErrBadCursor) {
			t.Errorf("attempts after %q gave %v", cursor, err)
		}
	}
}
