package history

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestMigrate(t *testing.T) {
	t.Parallel()
	ctx, url := t.Context(), testenv.ClickHouse(t)
	early, err := Open(url)
	check(t, err)
	defer early.Close()
	equal(t, "an empty database", early.CheckSchema(ctx), ErrNotMigrated)
	check(t, DropDatabase(ctx, url))
	equal(t, "no database", early.CheckSchema(ctx), ErrNotMigrated)

	s := storeAt(t, url)
	check(t, early.CheckSchema(ctx))
	check(t, s.Ping(ctx))
	equal(t, "columns of views without a comment", table(t, s, `SELECT table, name FROM system.columns WHERE database = currentDatabase()
		AND table IN ('events', 'deliveries', 'attempts', 'attempts_hourly') AND comment = ''`), nil)

	old, recent := newEvent("acme", "old", -20*24*time.Hour), newEvent("acme", "recent", 0)
	sent := step{status: delivered, attempts: 1, code: 200}
	write(t, s, accepted(old, 0), progress(old, endpointID(1), sent), accepted(recent, 0), progress(recent, endpointID(1), sent))
	const daysKept = `SELECT intDiv(toUInt64(extract(engine_full, 'toIntervalSecond.([0-9]+)')), 86400) FROM system.tables
		WHERE database = currentDatabase() AND engine_full LIKE '% TTL %'`
	equal(t, "days kept by default", table(t, s, daysKept), []string{"90", "90", "90", "90"})
	const mutations = "SELECT count() FROM system.mutations WHERE database = currentDatabase()"
	before := table(t, s, mutations)
	check(t, Migrate(ctx, url, MigrateOptions{}))
	equal(t, "mutations after a second run", table(t, s, mutations), before)

	// A run that failed before it noted its work is repeated from the start.
	exec(t, s, "TRUNCATE TABLE schema_versions")
	check(t, Migrate(ctx, url, MigrateOptions{}))
	counts, err := s.Counts(ctx)
	check(t, err)
	equal(t, "counts", counts, Counts{Events: 2, Attempts: 2, Delivered: 2})
	usage, err := s.DiskUsage(ctx)
	if err != nil || usage.Events == 0 || usage.Deliveries == 0 {
		t.Fatalf("disk usage is %+v, %v", usage, err)
	}

	check(t, Migrate(ctx, url, MigrateOptions{Retention: 7 * 24 * time.Hour}))
	testenv.Eventually(t, "the old event to expire", func() bool {
		counts, err := s.Counts(ctx)
		return err == nil && counts == Counts{Events: 1, Attempts: 1, Delivered: 1}
	})

	check(t, Migrate(ctx, url, MigrateOptions{}))
	equal(t, "days kept after a run without the setting", table(t, s, daysKept), []string{"7", "7", "7", "7"})

	if err := Migrate(ctx, url, MigrateOptions{Retention: -time.Hour}); err == nil {
		t.Error("a negative retention was accepted")
	}
	if err := Migrate(ctx, url, MigrateOptions{Cluster: "main"}); err == nil || !strings.Contains(err.Error(), "single server") {
		t.Errorf("naming a cluster for plain tables gave %v", err)
	}
	exec(t, s, "INSERT INTO schema_versions (version) SELECT 999")
	equal(t, "a newer schema", s.CheckSchema(ctx), ErrNewerSchema)
	equal(t, "migrating a newer schema", Migrate(ctx, url, MigrateOptions{}), ErrNewerSchema)
}

// The server counts the calls of fsync that each query makes.
func TestInsertsReachTheDisk(t *testing.T) {
	t.Parallel()
	url := testenv.ClickHouse(t)
	s := storeAt(t, url)
	for i, c := range []struct {
		fsync *bool
		want  bool
	}{{nil, true}, {new(false), false}, {nil, false}, {new(true), true}} {
		check(t, Migrate(t.Context(), url, MigrateOptions{Fsync: c.fsync}))
		var mu sync.Mutex
		synced := map[string]bool{}
		ctx := clickhouse.Context(t.Context(), clickhouse.WithProfileEvents(func(events []clickhouse.ProfileEvent) {
			mu.Lock()
			defer mu.Unlock()
			for _, e := range events {
				synced[e.Name] = true
			}
		}))
		b := NewBatch()
		check(t, b.Add(accepted(newEvent("acme", "e1", 0), 0, endpointID(1))))
		check(t, s.Write(ctx, b))
		mu.Lock()
		equal(t, fmt.Sprint("files and folder synced in case ", i), [2]bool{synced["FileSync"], synced["DirectorySync"]}, [2]bool{c.want, c.want})
		mu.Unlock()
	}
}

// The test server has no ON CLUSTER, so it can parse these statements but not run them.
func TestClusterStatementsParse(t *testing.T) {
	t.Parallel()
	s, err := Open(testenv.ClickHouse(t))
	check(t, err)
	defer s.Close()
	all, err := migrations()
	check(t, err)
	for _, statements := range append(all, []string{createVersions}) {
		for _, statement := range statements {
			parsed, err := selectOne(t.Context(), s, "SELECT formatQuerySingleLine({sql:String})",
				params{"sql": placeholders("main").Replace(statement)}, scanValue[string])
			check(t, err)
			if !strings.Contains(parsed, "ON CLUSTER main") || strings.Count(parsed, "ENGINE = ") != strings.Count(parsed, "ENGINE = Replicated") {
				t.Errorf("not for a cluster: %s", parsed)
			}
		}
	}
}

func TestURLs(t *testing.T) {
	t.Parallel()
	options, err := parseURL("clickhouse://u:p@localhost:9440?secure=true")
	check(t, err)
	if options.TLS == nil || options.TLS.InsecureSkipVerify || options.Auth.Database != "hookflume" {
		t.Errorf("got TLS %v and database %q", options.TLS, options.Auth.Database)
	}
	equal(t, "the quorum", options.Settings["insert_quorum"], "auto")
	options, err = parseURL("clickhouse://u:p@one:9000,two:9000?insert_quorum=0")
	check(t, err)
	equal(t, "hosts and quorum", fmt.Sprint(options.Addr, options.Settings["insert_quorum"]), "[one:9000 two:9000] 0")
	for _, url := range []string{
		"", "http://u:hunter2@localhost:8123", "clickhouse://u:hunter2%zz@localhost", "clickhouse://u:hunter2/x@localhost/db",
		"clickhouse://u:1234#hunter2@localhost", "clickhouse://u:hunter2@localhost/a`b", "clickhouse://u:hunter2@localhost?dial_timeout=x",
	} {
		if _, err := Open(url); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q gave %v", url, err)
		}
	}
}

func TestServerThatDoesNotAnswer(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer silent.Close()
	s, err := Open("clickhouse://u:hunter2@" + silent.Addr().String() + "?dial_timeout=50ms")
	check(t, err)
	defer s.Close()
	b := NewBatch()
	check(t, b.Add(accepted(newEvent("acme", "e1", 0), 0)))
	_, readErr := s.Delivery(t.Context(), "acme", endpointID(1))
	for _, err := range []error{readErr, s.Ping(t.Context()), s.CheckSchema(t.Context()), s.Write(t.Context(), b)} {
		if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrNotMigrated) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v", err)
		}
	}
	equal(t, "rows kept for the next try", b.Rows(), 1)
}
