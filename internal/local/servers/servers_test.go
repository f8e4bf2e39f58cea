package servers_test

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

const parentFlag = "--be-the-parent"

// runningSet is what a parent process tells the test that is going to kill it.
type runningSet struct {
	Brokers              []string
	Postgres, ClickHouse string
	PIDs                 []int
}

func describe(s *servers.Servers) runningSet {
	return runningSet{
		s.Kafka.Brokers(), s.Postgres.URL(), s.ClickHouse.URL(),
		slices.Concat(s.Kafka.PIDs(), s.Postgres.PIDs(), s.ClickHouse.PIDs()),
	}
}

func runParent(dir string) {
	running, err := servers.Start(context.Background(), servers.Options{Dir: dir})
	if err != nil {
		log.Fatal(err)
	}
	set, err := json.Marshal(describe(running))
	if err := errors.Join(err, os.WriteFile(filepath.Join(dir, "set.json"), set, 0o600)); err != nil {
		log.Fatal(err)
	}
	time.Sleep(time.Hour)
	runtime.KeepAlive(running)
}

func writeData(t *testing.T, set runningSet) {
	t.Helper()
	createTopic(t, set.Brokers)
	produce(t, connectKafka(t, set.Brokers), "kept")
	_, err := connectPostgres(t, set.Postgres).Exec(t.Context(), "CREATE TABLE notes AS SELECT 'kept' AS note")
	check(t, err)
	check(t, connectClickHouse(t, set.ClickHouse).Exec(t.Context(), "CREATE TABLE notes ENGINE = MergeTree ORDER BY note AS SELECT 'kept' AS note"))
}

func wantData(t *testing.T, set runningSet) {
	t.Helper()
	wantRecords(t, set.Brokers, []string{"kept"})
	var postgres, clickHouse string
	check(t, connectPostgres(t, set.Postgres).QueryRow(t.Context(), "SELECT note FROM notes").Scan(&postgres))
	check(t, connectClickHouse(t, set.ClickHouse).QueryRow(t.Context(), "SELECT note FROM notes").Scan(&clickHouse))
	if postgres != "kept" || clickHouse != "kept" {
		t.Fatalf("Postgres has %q and ClickHouse %q", postgres, clickHouse)
	}
}

func TestDataOutlivesEveryWayOfEnding(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "ps")
	closed := t.TempDir()
	check(t, os.Chmod(closed, 0o700))
	dir := filepath.Join(closed, "a folder's <name> & é")
	parent, err := servers.StartProcess(servers.Command{
		Path: os.Args[0], Args: []string{parentFlag, dir}, LogFile: filepath.Join(closed, "parent.log"),
	})
	check(t, err)
	t.Cleanup(parent.Kill)
	var first runningSet
	// No limit of its own: the parent may have to fetch the servers first.
	for len(first.PIDs) == 0 {
		select {
		case <-parent.Done():
			t.Fatal(parent.LogTail())
		case <-time.After(20 * time.Millisecond):
			set, _ := os.ReadFile(filepath.Join(dir, "set.json"))
			_ = json.Unmarshal(set, &first) // fails until it is all there
		}
	}
	writeData(t, first)
	_, err = servers.Start(t.Context(), servers.Options{Dir: dir})
	wantError(t, err, "in use by another Hookflume")

	t.Log("SIGKILL of the parent alone")
	check(t, parent.Signal(syscall.SIGKILL))
	<-parent.Done()
	running := started(t, servers.Start, servers.Options{Dir: dir})
	testenv.Eventually(t, "no orphans", func() bool { return !slices.ContainsFunc(first.PIDs, alive) })
	wantData(t, first) // on the same ports, with the same passwords

	for _, server := range []interface {
		Kill()
		Restart(context.Context) error
		PIDs() []int
	}{running.Kafka, running.Postgres, running.ClickHouse} {
		t.Logf("SIGKILL of %T", server)
		before := server.PIDs()
		server.Kill()
		if pids := server.PIDs(); len(before) == 0 || len(pids) != 0 {
			t.Fatalf("it had the processes %v, and now has %v", before, pids)
		}
		check(t, server.Restart(t.Context()))
	}
	wantData(t, first)

	t.Log("a clean stop, after which a port is taken")
	check(t, running.Close())
	squatter, err := net.Listen("tcp", first.Brokers[0])
	check(t, err)
	defer squatter.Close()
	last := describe(started(t, servers.Start, servers.Options{Dir: dir}))
	if last.Brokers[0] == first.Brokers[0] || last.Postgres != first.Postgres {
		t.Fatalf("only the broker should have moved: from %v to %v", first, last)
	}
	wantData(t, last)

	if info, err := os.Stat(closed); err != nil || info.Mode().Perm() != 0o700 {
		t.Fatalf("the enclosing folder was opened up: %v, %v", info, err)
	}
}

func TestFolderThatCannotBeUsed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		state string
		opts  servers.Options
		want  string
	}{
		"newer format":     {state: `{"format": 2, "ports": []}`, want: "upgrade Hookflume"},
		"damaged":          {state: `{"format": 1`, want: "is damaged"},
		"another kind":     {`{"format": 1, "password": "p", "ports": {}, "kafka": "apache"}`, servers.Options{Kafka: "embedded"}, "use --kafka apache"},
		"another size":     {`{"format": 1, "password": "p", "ports": {}, "brokers": 3}`, servers.Options{Brokers: 1}, "made for 3 brokers"},
		"unknown kind":     {`{"format": 1, "password": "p", "ports": {}}`, servers.Options{Kafka: "other"}, "unknown kind"},
		"embedded cluster": {`{"format": 1, "password": "p", "ports": {}}`, servers.Options{Brokers: 3}, "use Apache Kafka"},
	} {
		t.Run(name, func(t *testing.T) {
			c.opts.Dir = t.TempDir()
			path := filepath.Join(c.opts.Dir, "kafka", "state.json")
			check(t, errors.Join(os.Mkdir(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(c.state), 0o600)))
			for range 2 { // a refusal must free the folder again
				_, err := servers.StartKafka(t.Context(), c.opts)
				wantError(t, err, c.want)
			}
			if after, err := os.ReadFile(path); err != nil || string(after) != c.state {
				t.Fatalf("the state became %s (%v)", after, err)
			}
		})
	}
}

func TestFailedStartQuotesTheLog(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	check(t, errors.Join(os.Mkdir(filepath.Join(dir, "kafka"), 0o700), os.WriteFile(filepath.Join(dir, "kafka", "data"), nil, 0o600)))
	_, err := servers.StartKafka(t.Context(), servers.Options{Dir: dir})
	wantError(t, err, "kafka-0.log")
	wantError(t, err, "not a directory")
}

func TestPostgresIsDurableAndSpeaksTLS(t *testing.T) {
	t.Parallel()
	postgres := started(t, servers.StartPostgres, servers.Options{TLS: true})
	var got string
	check(t, connectPostgres(t, postgres.TLSURL()).QueryRow(t.Context(), `
		SELECT concat_ws(' ', ssl, current_setting('fsync'), current_setting('max_connections'), current_setting('listen_addresses'))
		FROM pg_stat_ssl WHERE pid = pg_backend_pid()`).Scan(&got))
	if want := "t on 300 127.0.0.1"; got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

// As root this goes through the mirror, in which conda's build must still find its own files.
func TestCondaPostgresFindsItsLibrariesAndTimeZones(t *testing.T) {
	t.Parallel()
	if servers.CondaClient() == "" {
		testenv.Missing(t, "micromamba, mamba or conda on PATH")
	}
	conn := connectPostgres(t, started(t, servers.StartCondaPostgres, servers.Options{}).URL())
	_, err := conn.Exec(t.Context(), `DO $$ BEGIN
		ASSERT current_setting('timezone') = 'UTC' AND timestamptz '2026-01-05 10:00Z' AT TIME ZONE 'Asia/Tokyo' = '2026-01-05 19:00';
		END $$`)
	check(t, err)
}

func TestClickHouseRefreshesViewsAndLimitsItsReader(t *testing.T) {
	t.Parallel()
	server := started(t, servers.StartClickHouse, servers.Options{ClickHouseReaderGrants: []string{"GRANT SELECT ON history.total"}})
	admin, reader := connectClickHouse(t, server.URL()), connectClickHouse(t, server.ReaderURL())
	for _, statement := range []string{
		"CREATE DATABASE history",
		"CREATE TABLE history.notes (n UInt64) ENGINE = MergeTree ORDER BY n",
		"CREATE MATERIALIZED VIEW history.total REFRESH EVERY 1 SECOND ENGINE = MergeTree ORDER BY n AS SELECT sum(n) AS n FROM history.notes",
		"INSERT INTO history.notes SELECT number FROM numbers(10)",
	} {
		check(t, admin.Exec(t.Context(), statement))
	}
	testenv.Eventually(t, "the view's refresh", func() bool {
		var total uint64
		check(t, reader.QueryRow(t.Context(), "SELECT sum(n) FROM history.total").Scan(&total))
		return total == 45
	})
	wantError(t, reader.Exec(t.Context(), "SELECT n FROM history.notes"), "Not enough privileges")
}

func TestClickHouseOutlivesRefusedConnections(t *testing.T) {
	t.Parallel()
	server := started(t, servers.StartClickHouse, servers.Options{})
	for want, auth := range map[string]func(*clickhouse.Auth){
		"does not exist":        func(a *clickhouse.Auth) { a.Database = "missing" },
		"Authentication failed": func(a *clickhouse.Auth) { a.Password = "wrong" },
	} {
		options, err := clickhouse.ParseDSN(server.URL())
		check(t, err)
		auth(&options.Auth)
		conn, err := clickhouse.Open(options)
		check(t, err)
		for range 5 {
			wantError(t, conn.Ping(t.Context()), want)
		}
		check(t, conn.Close())
	}
	check(t, connectClickHouse(t, server.URL()).Ping(t.Context()))
}
