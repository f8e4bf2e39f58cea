package ops_test

import (
	"context"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

// refuses checks that a stage ends by itself with one line that has every part, and no password.
func refuses(t *testing.T, v daemon.Variables, stage string, parts ...string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	err := stack.RunStage(ctx, v.With(daemon.Variables{"HOOKFLUME_LISTEN": "127.0.0.1:0"}), daemon.NewRuntime(stage, zerolog.Nop()), nil)
	if err == nil || ctx.Err() != nil {
		t.Fatalf("%s did not refuse to start: %v", stage, err)
	}
	mentions(t, err.Error(), parts...)
	if strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), "not-the-password") {
		t.Errorf("want one line with no password, got:\n%v", err)
	}
}

func clickHouseOf(t *testing.T, v daemon.Variables) clickhouse.Conn {
	t.Helper()
	options, err := clickhouse.ParseDSN(v["HOOKFLUME_CLICKHOUSE_URL"])
	must(t, err)
	conn, err := clickhouse.Open(options)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func awaitHistory(t *testing.T, v daemon.Variables, condition string) {
	t.Helper()
	conn := clickHouseOf(t, v)
	testenv.Eventually(t, condition, func() bool {
		var holds uint8
		must(t, conn.QueryRow(t.Context(), condition).Scan(&holds))
		return holds == 1
	})
}

func withWrongPassword(t *testing.T, address string) string {
	t.Helper()
	u, err := url.Parse(address)
	must(t, err)
	u.User = url.UserPassword(u.User.Username(), "not-the-password")
	return u.String()
}

func TestAStageSaysWhyItCannotStart(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"})
	must(t, in.Run(t, "ingest").Stop()) // which decides the database's master key
	v := in.Variables
	usePostgres := []string{"ingest", "fanout", "deliverer"}
	check := func(name string, change daemon.Variables, stages []string, parts ...string) {
		t.Run(name, func(t *testing.T) {
			for _, stage := range stages {
				refuses(t, v.With(change), stage, parts...)
			}
		})
	}
	set := func(name, value string) daemon.Variables { return daemon.Variables{"HOOKFLUME_" + name: value} }

	check("missing topic", set("TOPIC_PREFIX", v["HOOKFLUME_TOPIC_PREFIX"]+"x"), stack.Names(), "does not exist", "hookflume migrate")
	check("missing tier", set("RETRY_TIERS", "1h,3h"), []string{"deliverer", "retrier"}, ".retry.3h does not exist", "hookflume migrate")
	check("wrong master key", set("MASTER_KEY", keyring.Generate()), []string{"ingest", "deliverer"}, "master key is not", "HOOKFLUME_MASTER_KEY")
	check("short master key", set("MASTER_KEY", "not-the-password"), []string{"ingest", "deliverer"}, "at least 32", "openssl rand")
	check("empty Postgres", set("POSTGRES_URL", testenv.Postgres(t)), usePostgres, "Postgres schema is missing", "hookflume migrate")
	check("empty ClickHouse", set("CLICKHOUSE_URL", testenv.ClickHouse(t)), []string{"recorder"}, "ClickHouse schema is missing", "hookflume migrate")
	check("Postgres password", set("POSTGRES_URL", withWrongPassword(t, v["HOOKFLUME_POSTGRES_URL"])), usePostgres, "refused", "--postgres-url")
	check("ClickHouse password", set("CLICKHOUSE_URL", withWrongPassword(t, v["HOOKFLUME_CLICKHOUSE_URL"])), []string{"recorder"}, "refused", "--clickhouse-url")

	_, admin, topics := kafkaOf(t, v)
	tier := v["HOOKFLUME_TOPIC_PREFIX"] + ".retry.1h"
	_, err := admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{{Name: "retention.ms", Value: new("60000")}}, tier)
	must(t, err)
	awaitRetention(t, v, tier, time.Minute)
	check("short retention", nil, []string{"deliverer", "retrier"}, "keeps records for 1m0s", "wait there for 1h", "hookflume migrate")
	must(t, stack.Migrate(t.Context(), v))
	awaitRetention(t, v, tier, week+time.Hour)

	must(t, clickHouseOf(t, v).Exec(t.Context(), "INSERT INTO schema_versions (version) VALUES (1000)"))
	check("newer ClickHouse schema", nil, []string{"recorder"}, "newer", "upgrade")
	_, err = storeOf(t, v).Pool().Exec(t.Context(), "INSERT INTO hookflume_migrations (version_id, is_applied) VALUES (1000, true)")
	must(t, err)
	check("newer Postgres schema", nil, usePostgres, "newer release", "upgrade")

	t.Run("an older migrate changes nothing", func(t *testing.T) {
		err := stack.Migrate(t.Context(), v.With(set("PARTITIONS", "5")))
		if err == nil || partitionsOf(t, admin, topics.Events()) != 2 {
			t.Errorf("migrate went on: %v", err)
		}
	})

	t.Run("the program logs it and fails", func(t *testing.T) {
		f := processes(t, v)
		fanout, err := f.Launch("fanout")
		must(t, err)
		<-fanout.Done()
		_, lines := logOf(t, fanout)
		last := lines[len(lines)-1]
		mentions(t, last.Level+" "+last.Stage+" "+last.Message, "error fanout the Postgres schema is from a newer release")
		mentions(t, f.Crashes().Error(), "exit status 1")
	})
}
