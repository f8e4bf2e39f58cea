package e2e_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

// pipeline is an installation with an operator's access to its Kafka and ClickHouse.
type pipeline struct {
	*stacktest.Installation
	topics  kafka.Topics
	brokers []string
	kafka   *kgo.Client
	admin   *kadm.Client
	history clickhouse.Conn
}

// install runs no stage. Postgres is behind a pooler, since whatever works there works without one.
func install(t *testing.T, overrides daemon.Variables) *pipeline {
	t.Helper()
	must(t, testenv.TakeTurn())
	p := connect(t, stacktest.Install(t, overrides))
	p.set("HOOKFLUME_POSTGRES_URL", testenv.Pooled(t, p.Variables["HOOKFLUME_POSTGRES_URL"]))
	return p
}

func start(t *testing.T, overrides daemon.Variables) *pipeline {
	t.Helper()
	p := install(t, overrides)
	p.Run(t, stack.Names()...)
	return p
}

func connect(t *testing.T, in *stacktest.Installation) *pipeline {
	t.Helper()
	settings, err := daemon.Parse[kafka.Settings](in.Variables)
	must(t, err)
	p := &pipeline{Installation: in, topics: settings.Topics(), brokers: settings.KafkaBrokers}
	p.kafka, err = kgo.NewClient(kgo.SeedBrokers(p.brokers...))
	must(t, err)
	t.Cleanup(p.kafka.Close)
	p.admin = kadm.NewClient(p.kafka)
	options, err := clickhouse.ParseDSN(in.Variables["HOOKFLUME_CLICKHOUSE_URL"])
	must(t, err)
	p.history, err = clickhouse.Open(options)
	must(t, err)
	t.Cleanup(func() { p.history.Close() })
	return p
}

// set changes a setting for the stages that are run from now on.
func (p *pipeline) set(name, value string) {
	p.Variables = p.Variables.With(daemon.Variables{name: value})
}

// share runs the tests side by side, each as a tenant of its own.
func (p *pipeline) share(t *testing.T, tests map[string]func(*testing.T, *tenant)) {
	for _, name := range slices.Sorted(maps.Keys(tests)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			tests[name](t, p.tenant(t, strings.ReplaceAll(name, " ", "-")))
		})
	}
}

// unread counts the records before the ends that the stage has not committed.
func (p *pipeline) unread(t *testing.T, stage string, ends kadm.ListedOffsets) (count int64) {
	committed, _ := p.admin.FetchOffsets(t.Context(), p.topics.Group(stage)) // a new group is an error, and has read nothing
	ends.Each(func(end kadm.ListedOffset) {
		count += max(0, end.Offset-max(0, committed[end.Topic][end.Partition].At))
	})
	return count
}

func (p *pipeline) ends(t *testing.T, topics ...string) (ends kadm.ListedOffsets) {
	t.Helper()
	testenv.Eventually(t, "the ends of the topics", func() bool {
		var err error
		ends, err = p.admin.ListEndOffsets(t.Context(), topics...)
		return err == nil && ends.Error() == nil
	})
	return ends
}

// pass waits until the stage has committed all that the topics hold now.
func (p *pipeline) pass(t *testing.T, stage string, topics ...string) {
	t.Helper()
	ends := p.ends(t, topics...)
	testenv.Eventually(t, stage+" to catch up", func() bool { return p.unread(t, stage, ends) == 0 })
}

// settle waits until whatever is now in Kafka has reached its receiver and history. It is how a test knows that
// something else is not still on its way.
func (p *pipeline) settle(t *testing.T) {
	t.Helper()
	var tiers tier.Tiers
	must(t, tiers.UnmarshalText([]byte(p.Variables["HOOKFLUME_RETRY_TIERS"])))
	p.pass(t, "fanout", p.topics.Events())
	p.pass(t, "deliverer", p.topics.Deliveries())
	p.pass(t, "retrier", each(tiers.Distinct(), p.topics.Retry)...)
	p.pass(t, "fanout", p.topics.Requeued())
	p.pass(t, "deliverer", p.topics.Deliveries())
	p.pass(t, "recorder", p.topics.Outcomes())
}

// awaitInstances waits until the stage's partitions are spread over that many instances.
func (p *pipeline) awaitInstances(t *testing.T, stage string, copies int) {
	t.Helper()
	testenv.Eventually(t, "every copy of "+stage+" to have a partition", func() bool {
		groups, _ := p.admin.DescribeGroups(t.Context(), p.topics.Group(stage))
		group, working := groups[p.topics.Group(stage)], 0
		for _, member := range group.Members {
			if assigned, ok := member.Assigned.AsConsumer(); ok && len(assigned.Topics) > 0 {
				working++
			}
		}
		return (group.State == "Stable" || copies == 0) && working == copies && len(group.Members) == copies
	})
}

// query returns a column of text.
func (p *pipeline) query(t *testing.T, sql string, args ...any) (column []string) {
	t.Helper()
	rows, err := p.history.Query(t.Context(), sql, args...)
	must(t, err)
	defer rows.Close()
	for rows.Next() {
		var text string
		must(t, rows.Scan(&text))
		column = append(column, text)
	}
	must(t, rows.Err())
	return column
}
