package release_test

import (
	"context"
	"database/sql"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/fleet"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// installation is one build, running on some data.
type installation struct {
	build     *build
	variables daemon.Variables
	admin     apiclient.Client
	stop      func()
	// log is the output of `hookflume dev` up to when it was ready.
	log string
}

// newData gives the variables of topics and databases that are yet to be migrated.
func newData(t *testing.T) daemon.Variables {
	t.Helper()
	brokers, prefix := testenv.Kafka(t)
	return stack.Fresh(brokers, testenv.Postgres(t), testenv.ClickHouse(t)).With(daemon.Variables{"HOOKFLUME_TOPIC_PREFIX": prefix})
}

// startStages does what the manual says for installing and for upgrading: migrate, and then start the stages.
// Ingest must be among them.
func startStages(t *testing.T, b *build, v daemon.Variables, stages ...string) *installation {
	t.Helper()
	_, err := b.run(t.Context(), v, "hookflume", "migrate")
	must(t, err)
	instances := fleet.New(fleet.Options{Command: fleet.Binaries(b.bin), Variables: v, LogDir: t.TempDir()})
	t.Cleanup(func() {
		if err := instances.Crashes(); err != nil {
			t.Error(err)
		}
		instances.Kill()
		for _, instance := range instances.All() {
			showProblems(t, b.name+": "+instance.Name, instance.LogFile)
		}
	})
	must(t, instances.StartAll(t.Context(), stages...))
	return &installation{
		build: b, variables: v, stop: func() { must(t, instances.Stop()) },
		admin: apiclient.Client{URL: instances.Instances("ingest")[0].URL(), Key: v["HOOKFLUME_ADMIN_KEY"]},
	}
}

func startDev(t *testing.T, b *build, dir string, v daemon.Variables) *installation {
	t.Helper()
	logFile := filepath.Join(t.TempDir(), "log")
	dev, err := servers.StartProcess(servers.Command{
		Path: filepath.Join(b.bin, "hookflume"), Args: []string{"dev", "--dir", dir, "--listen", "127.0.0.1:0"}, Env: v.Lines(), LogFile: logFile,
	})
	must(t, err)
	t.Cleanup(func() {
		_ = dev.Stop(2 * time.Minute) // only a failed test has not stopped it
		showProblems(t, b.name+": dev", logFile)
	})
	var env []byte
	// No limit of its own: dev may have to fetch the servers first.
	for len(env) == 0 {
		select {
		case <-dev.Done():
			t.Fatalf("dev of %s ended:\n%s", b.name, dev.LogTail())
		case <-time.After(50 * time.Millisecond):
			env, _ = os.ReadFile(filepath.Join(dir, "env")) // it appears once dev is ready
		}
	}
	log, err := os.ReadFile(logFile)
	must(t, err)
	in := &installation{build: b, variables: daemon.Variables{}, log: string(log), stop: func() { must(t, dev.Stop(2*time.Minute)) }}
	for line := range strings.Lines(string(env)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		in.variables[name] = value
	}
	in.admin = apiclient.Client{URL: in.variables["HOOKFLUME_URL"], Key: in.variables["HOOKFLUME_ADMIN_KEY"]}
	return in
}

// showProblems logs the last warnings and errors of a program, if the test has failed.
func showProblems(t *testing.T, who, logFile string) {
	if !t.Failed() {
		return
	}
	log, _ := os.ReadFile(logFile)
	problems := regexp.MustCompile(`(?m)^.*("level":"(warn|error)"| WRN | ERR ).*$`).FindAll(log, -1)
	for _, line := range problems[max(0, len(problems)-3):] {
		t.Logf("%s: %s", who, line)
	}
}

// releasedCache returns a cache folder in which the release finds its Postgres. By itself it would fetch a third
// party's build from npm, but it takes whatever is in that build's folder, so conda-forge's is put there.
func releasedCache(t *testing.T) string {
	t.Helper()
	client := servers.CondaClient()
	if client == "" {
		testenv.Missing(t, "micromamba, mamba or conda on PATH")
	}
	// Not t.TempDir: if this is root, the user who runs Postgres must be able to get in.
	cache, err := os.MkdirTemp("/tmp", "hookflume-release-cache-")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(cache)) })
	must(t, os.Chmod(cache, 0o755))
	platform := runtime.GOOS + "-" + strings.Replace(runtime.GOARCH, "amd64", "x64", 1)
	must(t, runIn(cache, client, "create", "--yes", "--quiet", "--override-channels", "-c", "conda-forge", "postgresql=18",
		"--prefix", filepath.Join(cache, "embedded-postgres-"+platform+"-18.4.0-beta.17", "native")))

	// ClickHouse is large, so the release is lent the one that has been fetched already.
	testenv.ClickHouse(t)
	usual, err := servers.CacheDir()
	must(t, err)
	entries, _ := os.ReadDir(usual) // with none, the release fetches its own
	for _, entry := range entries {
		if entry.IsDir() && strings.HasPrefix(entry.Name(), "chdb-") {
			must(t, os.Symlink(filepath.Join(usual, entry.Name()), filepath.Join(cache, entry.Name())))
		}
	}
	return cache
}

func (in *installation) kafka(t *testing.T) *kgo.Client {
	t.Helper()
	client, err := kgo.NewClient(kgo.SeedBrokers(strings.Split(in.variables["HOOKFLUME_KAFKA_BROKERS"], ",")...))
	must(t, err)
	t.Cleanup(client.Close)
	return client
}

// query returns the one text column of a ClickHouse query.
func (in *installation) query(ctx context.Context, query string, args ...any) (values []string, err error) {
	options, err := clickhouse.ParseDSN(in.variables["HOOKFLUME_CLICKHOUSE_URL"])
	if err != nil {
		return nil, err
	}
	db := sql.OpenDB(clickhouse.Connector(options))
	defer db.Close()
	rows, err := db.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var value string
		if err := rows.Scan(&value); err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, rows.Err()
}

// views lists those that the release's manual offers to users. The others are its own.
func (in *installation) views(t *testing.T) (views []string) {
	t.Helper()
	manual, err := os.ReadFile(filepath.Join(released.source, "docs", "analytics.md"))
	must(t, err)
	all, err := in.query(t.Context(), "SELECT name FROM system.tables WHERE database = currentDatabase() AND engine = 'View'")
	must(t, err)
	for _, view := range all {
		if strings.Contains(string(manual), "`"+view+"`") {
			views = append(views, view)
		}
	}
	return views
}

// columns lists those of a view whose type does not begin with any of the exceptions.
func (in *installation) columns(t *testing.T, view string, except ...string) []string {
	t.Helper()
	query := "SELECT name FROM system.columns WHERE database = currentDatabase() AND table = ?"
	for _, kind := range except {
		query += " AND NOT startsWith(type, '" + kind + "')"
	}
	names, err := in.query(t.Context(), query, view)
	must(t, err)
	return names
}
