package history

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// knownTraffic is small enough to check an answer by eye. Endpoints 1 and 2 are acme's, and 3 is globex's.
func knownTraffic() []*record.Outcome {
	const ms = time.Millisecond
	healthy, flaky, dead := endpointID(1), endpointID(2), endpointID(3)
	a1, a2, a3 := newEvent("acme", "evt_1", 0), newEvent("acme", "evt_2", time.Minute), newEvent("acme", "evt_3", time.Hour)
	g1, g2 := newEvent("globex", "evt_1", 2*time.Minute), newEvent("globex", "evt_2", 3*time.Minute)
	unheard := newEvent("acme", "evt_4", time.Hour)
	unheard.Type = "user.created"
	return []*record.Outcome{
		accepted(a1, 0, healthy, flaky), accepted(a2, 0, healthy, flaky), accepted(a3, 0, healthy, flaky), accepted(unheard, 0),
		accepted(g1, 0, dead), accepted(g2, 0, dead),
		progress(a1, healthy, step{status: delivered, attempts: 1, code: 200, after: 10 * ms, took: 10 * ms}),
		progress(a2, healthy, step{status: delivered, attempts: 1, code: 200, after: 10 * ms, took: 20 * ms}),
		progress(a3, healthy, step{status: delivered, attempts: 1, code: 200, after: 10 * ms, took: 30 * ms}),
		progress(a1, flaky, step{status: pending, attempts: 1, code: 500, after: 20 * ms, took: 200 * ms}),
		progress(a1, flaky, step{status: delivered, attempts: 2, code: 200, after: time.Minute, took: 200 * ms}),
		progress(a2, flaky, step{status: pending, attempts: 1, code: 500, after: 20 * ms, took: 200 * ms}),
		progress(a2, flaky, step{status: pending, attempts: 2, code: 500, after: time.Minute, took: 200 * ms}),
		progress(a2, flaky, step{status: delivered, attempts: 3, code: 200, after: 6 * time.Minute, took: 200 * ms}),
		progress(a3, flaky, step{status: pending, attempts: 1, code: 500, took: 200 * ms}),
		progress(g1, dead, step{status: exhausted, attempts: 1, code: 404, took: 50 * ms}),
		progress(g2, dead, step{status: pending, attempts: 1, code: 500, took: 50 * ms}),
		epochEnded("globex", dead, 0),
	}
}

// docSQL returns the SQL blocks of docs/analytics.md by their headings.
func docSQL(t *testing.T) map[string]string {
	doc, err := os.ReadFile("../../../docs/analytics.md")
	check(t, err)
	blocks := make(map[string]string)
	for _, section := range regexp.MustCompile(`(?m)^#+ `).Split(string(doc), -1) {
		heading, _, _ := strings.Cut(section, "\n")
		if _, rest, found := strings.Cut(section, "```sql\n"); found {
			blocks[heading], _, _ = strings.Cut(rest, "```")
		}
	}
	return blocks
}

func TestDocumentedRoleAndQueries(t *testing.T) {
	t.Parallel()
	const roleHeading = "A read-only role without payloads"
	queries := docSQL(t)
	var grants []string
	for _, statement := range splitStatements(queries[roleHeading]) {
		if grant, found := strings.CutSuffix(statement, " TO hookflume_analyst"); found {
			grants = append(grants, grant)
		}
	}
	delete(queries, roleHeading)

	// A server of its own, because this ClickHouse takes grants only as it starts.
	server, err := servers.StartClickHouse(t.Context(), servers.Options{Dir: t.TempDir(), ClickHouseReaderGrants: grants})
	check(t, err)
	t.Cleanup(func() { server.Close() })
	s := storeAt(t, server.URL())
	reader, err := Open(server.ReaderURL())
	check(t, err)
	defer reader.Close()

	healthy, flaky, dead := endpointID(1).String(), endpointID(2).String(), endpointID(3).String()
	answers := map[string][]string{
		"Success rate by tenant":     {"globex | 2 | 0", "acme | 9 | 55.6"},
		"Slowest endpoints":          {"acme | " + flaky + " | [200 200 200]", "globex | " + dead + " | [50 50 50]", "acme | " + healthy + " | [20 30 30]"},
		"Traffic by hour":            {"+0s | 4 | 5", "+1h0m0s | 1 | 1"},
		"Time to delivery":           {"acme | 40 | 360200"},
		"Which tier rescues most":    {"1 | 2 | 1", "2 | 1 | 1"},
		"Why attempts fail":          {"http_status | 500 | 5 | 2", "http_status | 404 | 1 | 1"},
		"What is still waiting":      {"acme | " + flaky + " | 1 | +1h0m0s | +1h1m0s"},
		"What was given up on":       {"globex | " + dead + " | HTTP 404 | 1", "globex | " + dead + " | the endpoint was disabled or deleted | 1"},
		"Events that went to nobody": {"acme | user.created | 1 | 14"},
		"One event's whole story": {
			"+0s | published as upload.completed",
			"+10ms | attempt 1 to " + healthy + ": 200, delivered",
			"+20ms | attempt 1 to " + flaky + ": 500, retry",
			"+1m0s | attempt 2 to " + flaky + ": 200, delivered",
		},
	}
	equal(t, "queries in the doc", slices.Sorted(maps.Keys(queries)), slices.Sorted(maps.Keys(answers)))

	exec(t, s, "SYSTEM STOP MERGES")
	s.now = func() time.Time { return base.Add(3 * time.Hour) }
	write(t, s, knownTraffic()...)
	sumHours(t, s)
	for heading, query := range queries {
		equal(t, heading, table(t, reader, query), answers[heading])
	}

	everything := func() []string {
		return slices.Concat(table(t, s, "SELECT * FROM events ORDER BY ALL"), table(t, s, "SELECT * FROM deliveries ORDER BY ALL"),
			table(t, s, "SELECT * FROM attempts ORDER BY ALL"), table(t, s, "SELECT * EXCEPT durations FROM attempts_hourly ORDER BY ALL"))
	}
	once := everything()
	equal(t, "rows of events, deliveries, attempts and hours", len(once), 6+8+11+5)
	again := knownTraffic()
	slices.Reverse(again)
	for chunk := range slices.Chunk(again, 6) {
		write(t, s, chunk...)
	}
	equal(t, "views after a second write", everything(), once)
	sumHours(t, s)
	equal(t, "views after a second summing", everything(), once)

	const codeAccessDenied = 497
	for _, forbidden := range []string{
		"SELECT data FROM events", "SELECT count() FROM events WHERE data LIKE '%evt%'", "SELECT response_body FROM attempts",
		"SELECT data FROM event_log", "SELECT count() FROM delivery_log", "TRUNCATE TABLE delivery_log",
	} {
		if err := reader.conn.Exec(t.Context(), forbidden); !hasCode(err, codeAccessDenied) {
			t.Errorf("%s gave %v", forbidden, err)
		}
	}

	server.Kill()
	b := NewBatch()
	check(t, b.Add(again[1]))
	if err := s.Write(t.Context(), b); err == nil {
		t.Fatal("a write to a dead server succeeded")
	}
	check(t, server.Restart(t.Context()))
	check(t, s.Write(t.Context(), b))
	sumHours(t, s)
	equal(t, "views after a crash and a repeated write", everything(), once)
}
