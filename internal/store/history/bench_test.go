package history

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	benchTenants   = 10
	benchEndpoints = 10 // of each tenant
	benchDays      = 30
)

// fill stores so many attempts, made by the server itself. Each is a delivery of its own that also has a pending row,
// which is the costlier case. One in a thousand is exhausted.
func fill(b *testing.B, s *Store, attempts int) {
	events := attempts / benchEndpoints
	source := func(from, count int) string {
		return fmt.Sprintf(`(SELECT number AS n, 'tenant-' || toString(n %% %d) AS tenant, toString(reinterpretAsUUID(MD5(toString(n)))) AS event_id,
			fromUnixTimestamp64Milli(toInt64(%d - (%d - n) * %d), 'UTC') AS published_at, 'type.' || toString(cityHash64(n) %% 5) AS event_type
			FROM numbers(%d, %d))`, benchTenants, base.UnixMilli(), events, (benchDays*24*time.Hour).Milliseconds()/int64(events), from, count)
	}
	for from, chunk := 0, 10_000; from < events; from += chunk {
		some := source(from, min(chunk, events-from))
		exec(b, s, `INSERT INTO event_log (tenant, published_at, event_id, event_type, time_micros, data, data_bytes)
			SELECT tenant, published_at, event_id, event_type, toUnixTimestamp64Micro(published_at), '"' || hex(randomString(511)) || '"', 1024 FROM `+some)
		exec(b, s, fmt.Sprintf(`INSERT INTO delivery_log (tenant, endpoint_id, published_at, delivery_id, event_id, event_type, status,
				attempts, attempted_at, status_code, is_attempt, duration_micros, response_body)
			WITH cityHash64(n, e) %% 1000 = 0 AS failed
			SELECT tenant, reinterpretAsUUID(MD5(tenant || toString(e))), published_at, reinterpretAsUUID(MD5(event_id || toString(e))), event_id, event_type,
				multiIf(NOT sent, 'pending', failed, 'exhausted', 'delivered'), sent,
				if(sent, addMicroseconds(published_at, 2000 + rand() %% 8000), toDateTime64(0, 6, 'UTC')),
				sent * if(failed, 400, 200), sent, sent * (20000 + rand(1) %% 200000), if(sent, '{"ok":true}', '')
			FROM %s ARRAY JOIN range(%d) AS e ARRAY JOIN [0, 1] AS sent`, some, benchEndpoints))
	}
	exec(b, s, "INSERT INTO hour_marks SELECT DISTINCT toStartOfHour(attempted_at) AS hour, hour FROM attempts")
	for table(b, s, "SELECT count() FROM hour_versions WHERE NOT is_summed")[0] != "0" {
		sumHours(b, s)
	}
}

// BenchmarkRead times the queries behind pages, with HOOKFLUME_BENCH_ATTEMPTS attempts stored (100,000 by default):
//
//	HOOKFLUME_BENCH_ATTEMPTS=10000000 go test ./internal/store/history -run '^$' -bench Read -benchtime 20x -timeout 30m
//
// A database named in HOOKFLUME_BENCH_CLICKHOUSE_URL is filled if it is empty, and kept for the next run.
func BenchmarkRead(b *testing.B) {
	attempts, err := strconv.Atoi(cmp.Or(os.Getenv("HOOKFLUME_BENCH_ATTEMPTS"), "100000"))
	if err != nil || attempts < 10_000 {
		b.Fatal("HOOKFLUME_BENCH_ATTEMPTS must be a number, at least 10000")
	}
	url, ctx := os.Getenv("HOOKFLUME_BENCH_CLICKHOUSE_URL"), b.Context()
	if url == "" {
		url = testenv.ClickHouse(b)
	}
	s := storeAt(b, url)
	if table(b, s, "SELECT count() FROM delivery_log")[0] == "0" {
		fill(b, s, attempts)
	}
	usage, err := s.DiskUsage(ctx)
	check(b, err)
	page, err := s.Deliveries(ctx, DeliveryQuery{Tenant: "tenant-3", Until: base.Add(-benchDays * 12 * time.Hour)})
	check(b, err)
	d := page.Deliveries[0]
	list := func(q DeliveryQuery) (int, error) {
		q.Tenant = d.Tenant
		page, err := s.Deliveries(ctx, q)
		return len(page.Deliveries), err
	}
	for _, query := range []struct {
		name string
		run  func() (found int, err error)
	}{
		{"first page", func() (int, error) { return list(DeliveryQuery{EndpointID: d.EndpointID}) }},
		{"by ID", func() (int, error) { _, err := s.Delivery(ctx, d.Tenant, d.ID); return 1, err }},
		{"lookup", func() (int, error) { l, err := s.Lookup(ctx, d.Tenant, d.EventID); return len(l.Deliveries), err }},
		{"events", func() (int, error) { p, err := s.Events(ctx, EventQuery{Tenant: d.Tenant}); return len(p.Events), err }},
		{"pending of an endpoint", func() (int, error) {
			_, err := list(DeliveryQuery{EndpointID: d.EndpointID, Status: Pending})
			return 1, err
		}},
		{"first page of a tenant", func() (int, error) { return list(DeliveryQuery{}) }},
		{"exhausted of a tenant", func() (int, error) { return list(DeliveryQuery{Status: Exhausted}) }},
		{"by event ID", func() (int, error) { return list(DeliveryQuery{EndpointID: d.EndpointID, EventID: d.EventID}) }},
		{"payload", func() (int, error) { e, err := s.Event(ctx, d); return len(e.GetData()), err }},
		{"attempts", func() (int, error) { p, err := s.Attempts(ctx, d, "", 0); return len(p.Attempts), err }},
		{"search", func() (int, error) { m, err := s.Search(ctx, d.ID.String(), 0); return len(m.Deliveries), err }},
		{"replay of a tenant", func() (n int, err error) {
			err = s.EachMissed(ctx, d.Tenant, endpointID(1), 0, time.Time{}, time.Time{}, func(*record.Event) error { n++; return nil })
			return n, err
		}},
		{"endpoint hours", func() (int, error) { h, err := s.EndpointHours(ctx, d.Tenant, base); return len(h), err }},
		{"a month of traffic", func() (int, error) {
			points, err := s.Traffic(ctx, base.Add(-benchDays*24*time.Hour), base, 24*time.Hour)
			return len(points), err
		}},
	} {
		b.Run(query.name, func(b *testing.B) {
			for b.Loop() {
				if found, err := query.run(); err != nil || found == 0 {
					b.Fatalf("found %d, %v", found, err)
				}
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/1000/float64(b.N), "ms/op")
			if query.name == "first page" {
				b.ReportMetric(float64(usage.Deliveries)/float64(attempts), "B-stored/attempt")
				b.ReportMetric(float64(usage.Events)/float64(attempts/benchEndpoints), "B-stored/event")
			}
		})
	}
}

// BenchmarkWrite times what the recorder does with one batch, from the records' bytes. The server's share, merges
// included, is right only when nothing else uses that server.
func BenchmarkWrite(b *testing.B) {
	for _, shape := range []struct {
		name                     string
		events, endpoints, bytes int
	}{{"ten endpoints", 1500, 10, 1 << 10}, {"one endpoint", 6000, 1, 1 << 10}, {"100 KiB", 150, 10, 100 << 10}} {
		b.Run(shape.name, func(b *testing.B) {
			s, batch := newStore(b), NewBatch()
			serverMicros := func() float64 {
				micros, err := strconv.ParseFloat(table(b, s, "SELECT sum(value) FROM system.events WHERE event IN ('UserTimeMicroseconds', 'SystemTimeMicroseconds')")[0], 64)
				check(b, err)
				return micros
			}
			var outcomes record.OutcomeDecoder
			random, before := rand.New(rand.NewPCG(1, 2)), serverMicros()
			b.ReportAllocs()
			for second := 0; b.Loop(); second++ {
				b.StopTimer()
				values := oneSecond(b, random, time.Duration(second)*time.Second, shape.events, shape.endpoints, shape.bytes)
				b.StartTimer()
				batch.Reset()
				for _, value := range values {
					outcome, err := outcomes.Decode(value)
					if err = cmp.Or(err, batch.Add(outcome)); err != nil {
						b.Fatal(err)
					}
				}
				check(b, s.Write(b.Context(), batch))
			}
			b.ReportMetric((serverMicros()-before)/float64(b.N*shape.events*shape.endpoints), "server-µs/delivery")
		})
	}
}

// oneSecond encodes the outcomes of events that are delivered at once.
func oneSecond(b *testing.B, random *rand.Rand, start time.Duration, events, endpoints, size int) (values [][]byte) {
	add := func(outcome *record.Outcome) {
		value, err := record.Encode(outcome)
		if err != nil {
			b.Fatal(err)
		}
		values = append(values, value)
	}
	for i := range events {
		tenant := i % benchTenants
		e := newEvent(fmt.Sprint("tenant-", tenant), uuid.NewString(), start+time.Duration(i*1000/events)*time.Millisecond)
		for len(e.Data) < size {
			e.Data = append(strconv.AppendUint(append(e.Data, `"field":"`...), random.Uint64(), 16), `",`...)
		}
		var ids []uuid.UUID
		for n := range endpoints {
			ids = append(ids, endpointID(byte(tenant*endpoints+n)))
		}
		add(accepted(e, 0, ids...))
		for _, id := range ids {
			took := time.Duration(random.Int64N(int64(10 * time.Millisecond)))
			add(progress(e, id, step{status: delivered, attempts: 1, code: 200, after: took * 2, took: took}))
		}
	}
	return values
}
