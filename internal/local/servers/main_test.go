package servers_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == parentFlag {
		runParent(os.Args[2])
	}
	testenv.Main(m)
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Fatalf("got the error %v, want one that says %q", err, part)
	}
}

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// started runs one of the Start functions and closes its server after the test.
func started[S interface{ Close() error }](t *testing.T, start func(context.Context, servers.Options) (S, error), opts servers.Options) S {
	t.Helper()
	if opts.Dir == "" {
		opts.Dir = t.TempDir()
	}
	server, err := start(t.Context(), opts)
	check(t, err)
	t.Cleanup(func() { check(t, server.Close()) })
	return server
}

// alive is false for a zombie, which a container without an init may keep.
func alive(pid int) bool {
	state, err := exec.Command("ps", "-o", "stat=", "-p", strconv.Itoa(pid)).Output()
	return err == nil && !strings.HasPrefix(strings.TrimSpace(string(state)), "Z")
}

func connectPostgres(t *testing.T, url string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(bounded(t), url)
	check(t, err)
	t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func connectClickHouse(t *testing.T, url string) clickhouse.Conn {
	t.Helper()
	options, err := clickhouse.ParseDSN(url)
	check(t, err)
	options.Auth.Database = "default"
	conn, err := clickhouse.Open(options)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func connectKafka(t *testing.T, brokers []string, opts ...kgo.Opt) *kgo.Client {
	t.Helper()
	client, err := kgo.NewClient(append(opts, kgo.SeedBrokers(brokers...),
		kgo.DefaultProduceTopic("notes"), kgo.MetadataMinAge(100*time.Millisecond), kgo.UnknownTopicRetries(-1))...)
	check(t, err)
	t.Cleanup(client.Close)
	return client
}

func createTopic(t *testing.T, brokers []string) {
	t.Helper()
	_, err := kadm.NewClient(connectKafka(t, brokers)).CreateTopic(bounded(t), 1, int16(len(brokers)), nil, "notes")
	check(t, err)
}

func produce(t *testing.T, client *kgo.Client, value string) {
	t.Helper()
	check(t, client.ProduceSync(bounded(t), kgo.StringRecord(value)).FirstErr())
}

// wantRecords checks the topic's first committed records.
func wantRecords(t *testing.T, brokers []string, want []string, opts ...kgo.Opt) {
	t.Helper()
	client := connectKafka(t, brokers, append(opts, kgo.ConsumeTopics("notes"), kgo.FetchIsolationLevel(kgo.ReadCommitted()))...)
	defer client.Close()
	var got []string
	for ctx := bounded(t); len(got) < len(want) && ctx.Err() == nil; {
		client.PollFetches(ctx).EachRecord(func(r *kgo.Record) { got = append(got, string(r.Value)) })
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("the topic holds %v, want %v", got, want)
	}
}
