package history

import (
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// base is the start of an hour that is over, and recent enough for any retention and for "the last day".
var base = time.Now().UTC().Truncate(time.Hour).Add(-6 * time.Hour)

func exec(t testing.TB, s *Store, statement string) {
	t.Helper()
	check(t, s.conn.Exec(t.Context(), statement))
}

func newStore(t testing.TB) *Store {
	t.Helper()
	return storeAt(t, testenv.ClickHouse(t))
}

func storeAt(t testing.TB, url string) *Store {
	t.Helper()
	check(t, Migrate(t.Context(), url, MigrateOptions{}))
	s, err := Open(url)
	check(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func write(t testing.TB, s *Store, outcomes ...*record.Outcome) {
	t.Helper()
	b := NewBatch()
	for _, outcome := range outcomes {
		check(t, b.Add(outcome))
	}
	check(t, s.Write(t.Context(), b))
}

// table runs a query and returns each row as text, with " | " between columns.
func table(t testing.TB, s *Store, query string) []string {
	t.Helper()
	lines, err := selectAll(t.Context(), s, query, nil, func(rows driver.Rows) (string, error) {
		var cells []any
		for _, column := range rows.ColumnTypes() {
			cells = append(cells, reflect.New(column.ScanType()).Interface())
		}
		err := rows.Scan(cells...)
		line := ""
		for i, cell := range cells {
			if i > 0 {
				line += " | "
			}
			line += cellText(reflect.ValueOf(cell))
		}
		return line, err
	})
	check(t, err)
	return lines
}

// cellText shows a time as its distance from base.
func cellText(v reflect.Value) string {
	for v.Kind() == reflect.Pointer {
		if v.IsNil() {
			return "NULL"
		}
		v = v.Elem()
	}
	if at, ok := reflect.TypeAssert[time.Time](v); ok {
		return "+" + at.Sub(base).String()
	}
	return fmt.Sprint(v.Interface())
}

func endpointID(n byte) uuid.UUID { return uuid.UUID{15: n} }

func newEvent(tenant, id string, at time.Duration) *record.Event {
	published := base.Add(at).UnixMicro()
	return &record.Event{Tenant: tenant, Id: id, Type: "upload.completed", Time: published, PublishedAt: published, Data: []byte(`{"of":"` + id + `"}`)}
}

func deliveryID(e *record.Event, endpoint uuid.UUID) uuid.UUID {
	return uuid.NewSHA1(endpoint, []byte(e.GetTenant()+" "+e.GetId()))
}

func accepted(e *record.Event, epoch uint32, endpoints ...uuid.UUID) *record.Outcome {
	a := &record.Accepted{Event: e}
	for _, endpoint := range endpoints {
		id := deliveryID(e, endpoint)
		a.Targets = append(a.Targets, &record.Target{DeliveryId: id[:], EndpointId: endpoint[:], Epoch: epoch})
	}
	return &record.Outcome{Fact: &record.Outcome_Accepted{Accepted: a}}
}

const (
	pending   = record.Status_STATUS_PENDING
	inFlight  = record.Status_STATUS_IN_FLIGHT
	delivered = record.Status_STATUS_DELIVERED
	exhausted = record.Status_STATUS_EXHAUSTED
)

// step is a Progress in short. It is a request when it has a status code, and is made so long after publishing.
type step struct {
	status          record.Status
	attempts, epoch uint32
	ladder          int64
	code            uint32
	after, took     time.Duration
}

func progress(e *record.Event, endpoint uuid.UUID, st step) *record.Outcome {
	id := deliveryID(e, endpoint)
	p := &record.Progress{
		DeliveryId: id[:], EndpointId: endpoint[:], Tenant: e.GetTenant(), EventId: e.GetId(), EventType: e.GetType(),
		PublishedAt: e.GetPublishedAt(), Epoch: st.epoch, Ladder: st.ladder, Status: st.status, Attempts: st.attempts,
	}
	if st.code != 0 {
		p.Last = &record.LastAttempt{At: e.GetPublishedAt() + st.after.Microseconds(), StatusCode: st.code}
		p.Attempt = &record.Attempt{DurationMicros: st.took.Microseconds(), ResponseBody: []byte("ok")}
		if st.status != delivered {
			p.Last.Error, p.Attempt.ErrorKind, p.Attempt.ResponseBody = fmt.Sprint("HTTP ", st.code), "http_status", []byte("no")
		}
		if st.status == pending {
			p.NextRetryAt = p.GetLast().GetAt() + time.Minute.Microseconds()
		}
	}
	return &record.Outcome{Fact: &record.Outcome_Progress{Progress: p}}
}

func epochEnded(tenant string, endpoint uuid.UUID, epoch uint32) *record.Outcome {
	ended := &record.EpochEnded{Tenant: tenant, EndpointId: endpoint[:], Epoch: epoch, At: base.UnixMicro()}
	return &record.Outcome{Fact: &record.Outcome_EpochEnded{EpochEnded: ended}}
}

// listAll follows a query's cursors to the end.
func listAll(t testing.TB, s *Store, q DeliveryQuery) []Delivery {
	t.Helper()
	var all []Delivery
	for {
		page, err := s.Deliveries(t.Context(), q)
		check(t, err)
		all = append(all, page.Deliveries...)
		if q.Cursor = page.Next; q.Cursor == "" {
			return all
		}
		equal(t, "size of a page that is not the last", len(page.Deliveries), pageSize(q.Limit))
	}
}

func eventIDs(deliveries []Delivery) []string {
	var ids []string
	for _, d := range deliveries {
		ids = append(ids, d.EventID)
	}
	return ids
}

// sumHours does now what the server does once an hour.
func sumHours(t testing.TB, s *Store) {
	t.Helper()
	exec(t, s, "SYSTEM REFRESH VIEW hour_summer")
	exec(t, s, "SYSTEM WAIT VIEW hour_summer")
}
