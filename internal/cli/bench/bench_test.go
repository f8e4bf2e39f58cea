package bench

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestMain(m *testing.M) {
	RunStageIfAsked()
	testenv.Main(m)
}

func TestPayloadsAreDistinctJSONOfTheSize(t *testing.T) {
	for _, size := range []int{minPayload, 1024, 100 << 10} {
		distinct := map[string]bool{}
		payloads := makePayloads(size)[:100]
		for _, p := range payloads {
			if len(p) != size || !json.Valid(p) {
				t.Fatalf("asked for %d bytes, got %d: %s", size, len(p), p)
			}
			distinct[string(p)] = true
		}
		if len(distinct) != len(payloads) {
			t.Errorf("only %d of %d payloads differ", len(distinct), len(payloads))
		}
	}
}

func TestLedgerTellsReceiptsFromRepeatsAndStrays(t *testing.T) {
	a := &audience{name: "healthy", tenants: 2, fanOut: 2}
	earlier, l := a.newRound(false), a.newRound(true)
	l.reserve(2)
	at := func(ms int) time.Time { return l.published[0].Add(time.Duration(ms) * time.Millisecond) }
	l.receive(l.eventID(0), 0, at(1))
	l.receive(l.eventID(0), 1, at(2))
	l.receive(l.eventID(1), 3, at(9))
	l.receive(l.eventID(1), 3, at(50))      // again
	l.receive(l.eventID(1), 0, at(1))       // another tenant's endpoint
	l.receive(l.eventID(2), 0, at(1))       // never published
	l.receive(earlier.eventID(1), 2, at(1)) // not of this round
	got := []int64{l.received.Load(), l.outstanding(), l.repeated.Load(), l.misrouted.Load()}
	if want := []int64{3, 1, 1, 2}; !slices.Equal(got, want) {
		t.Errorf("received, outstanding, repeated, misrouted = %v, want %v", got, want)
	}
	if got, want := l.latency(), (Latency{P50: 2, P99: 9, Max: 9}); got != want {
		t.Errorf("latency = %v, want %v", got, want)
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for flag, change := range map[string]func(*Command){
		"--tenants":       func(c *Command) { c.Workload.Tenants = 0 },
		"--payload-bytes": func(c *Command) { c.Workload.PayloadBytes = 1 << 20 },
		"--duration":      func(c *Command) { c.Duration = 0 },
		"--postgres-url":  func(c *Command) { c.Servers.KafkaBrokers = []string{"127.0.0.1:1"} },
	} {
		c := daemon.Defaults[Command]()
		change(&c)
		if err := c.Run(t.Context()); err == nil || !strings.Contains(err.Error(), flag) {
			t.Errorf("want an error about %s, got %v", flag, err)
		}
	}
}

// The figures of so short a run on shared servers mean nothing. This checks that they are all there.
func TestRunOnGivenServersReportsAndCleansUp(t *testing.T) {
	c := daemon.Defaults[Command]()
	c.JSON, c.Duration, c.WarmUp = true, time.Second, 0
	c.Workload = Workload{Tenants: 2, FanOut: 2, PayloadBytes: 1024, Batch: 1, Rate: 100, IdleEndpoints: 20, HTTPS: true}
	c.Servers.KafkaBrokers, _ = testenv.Kafka(t)
	c.Servers.PostgresURL, c.Servers.ClickHouseURL = testenv.Postgres(t), testenv.ClickHouse(t)
	var out bytes.Buffer
	if err := c.run(t.Context(), &out, t.Output()); err != nil && !strings.HasPrefix(err.Error(), errHistoryLate.Error()) {
		t.Fatal(err)
	}
	var report Report
	if err := json.Unmarshal(out.Bytes(), &report); err != nil {
		t.Fatalf("%v in %s", err, &out)
	}
	if report.Lost != 0 || min(report.DeliveriesPerSecond, report.BarePerSecond, report.P50, report.BytesPerAttempt) <= 0 || report.P99 < report.P50 {
		t.Errorf("incomplete report: %s", &out)
	}

	conn, err := pgx.Connect(t.Context(), c.Servers.PostgresURL)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	var left int
	err = conn.QueryRow(t.Context(), `SELECT (SELECT count(*) FROM pg_database WHERE datname LIKE 'hookflume_bench_%') +
		(SELECT count(*) FROM pg_tables WHERE schemaname = 'public')`).Scan(&left)
	if err != nil || left != 0 {
		t.Errorf("%d databases or tables were left behind (%v)", left, err)
	}
}
