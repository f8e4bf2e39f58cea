package testenv

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/local/servers"
)

func TestMain(m *testing.M) { Main(m) }

func TestDatabasesAreFreshAndThenDropped(t *testing.T) {
	for name, c := range map[string]struct {
		create func(testing.TB) string
		exec   func(url, statement string) error
	}{
		"Postgres": {Postgres, func(url, statement string) error {
			conn, err := pgx.Connect(t.Context(), url)
			if err != nil {
				return err
			}
			t.Cleanup(func() { conn.Close(context.Background()) }) // an open connection must not prevent the drop
			_, err = conn.Exec(t.Context(), statement)
			return err
		}},
		"ClickHouse": {ClickHouse, func(url, statement string) error {
			options, err := clickhouse.ParseDSN(url)
			if err != nil {
				return err
			}
			db := clickhouse.OpenDB(options)
			defer db.Close()
			_, err = db.ExecContext(t.Context(), statement)
			return err
		}},
	} {
		var url string
		t.Run(name, func(t *testing.T) {
			for range 2 {
				url = c.create(t)
				if err := c.exec(url, "CREATE VIEW notes AS SELECT 1 AS n"); err != nil {
					t.Fatal(err)
				}
			}
		})
		if err := c.exec(url, "SELECT n FROM notes"); err == nil || !strings.Contains(err.Error(), "does not exist") {
			t.Errorf("%s: after the test, its database answers with the error %v", name, err)
		}
	}
}

func TestKafkaRemovesOnlyItsOwnTopicsAndGroups(t *testing.T) {
	brokers, kept := Kafka(t)
	create := func(prefix string) {
		Eventually(t, "a topic and a group", func() bool {
			return withAdmin(brokers, func(ctx context.Context, admin *kadm.Client) error {
				_, err := admin.CreateTopics(ctx, 1, 1, nil, prefix+".topic")
				var offsets kadm.Offsets
				offsets.AddOffset(kept+".topic", 0, 0, -1)
				return errors.Join(err, admin.CommitAllOffsets(ctx, prefix+".group", offsets))
			}) == nil
		})
	}
	create(kept)
	var removed string
	t.Run("inner", func(t *testing.T) {
		_, removed = Kafka(t)
		create(removed)
	})
	Eventually(t, "only the outer test's names to be left", func() bool {
		var names []string
		err := withAdmin(brokers, func(ctx context.Context, admin *kadm.Client) error {
			groups, groupsErr := admin.ListGroups(ctx)
			topics, topicsErr := admin.ListTopics(ctx)
			names = slices.DeleteFunc(append(groups.Groups(), topics.Names()...), func(name string) bool {
				return !strings.HasPrefix(name, kept) && !strings.HasPrefix(name, removed)
			})
			return errors.Join(groupsErr, topicsErr)
		})
		return err == nil && slices.Equal(names, []string{kept + ".group", kept + ".topic"})
	})
}

// verdict records how a test would have ended.
type verdict struct {
	testing.TB
	ended string
}

func (v *verdict) Fatalf(string, ...any) { v.end("failed") }
func (v *verdict) Skipf(string, ...any)  { v.end("skipped") }

func (v *verdict) end(how string) {
	if v.ended == "" {
		v.ended = how
	}
}

func TestWhatIsMissingFailsOnlyInCI(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	for ci, want := range map[string]struct {
		ended string
		kind  servers.KafkaKind
	}{"": {"skipped", servers.KafkaEmbedded}, "true": {"failed", servers.KafkaApache}} {
		t.Setenv("CI", ci)
		tool, java := &verdict{TB: t}, &verdict{TB: t}
		Need(tool, "node")
		NeedApacheKafka(java)
		var notice strings.Builder
		kind := KafkaKind(&notice)
		told := strings.Contains(notice.String(), "embedded broker")
		if tool.ended != want.ended || java.ended != want.ended || kind != want.kind || told != (kind == servers.KafkaEmbedded) {
			t.Errorf("CI=%s: Need %s, NeedApacheKafka %s, and the broker is %s, with the notice %q", ci, tool.ended, java.ended, kind, &notice)
		}
	}
}

func withAdmin(brokers []string, use func(context.Context, *kadm.Client) error) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(brokers...))
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return use(ctx, kadm.NewClient(client))
}
