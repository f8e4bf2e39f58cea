package ops_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/migrate"
	"github.com/hookflume/hookflume/internal/store/status"
)

const week = 7 * 24 * time.Hour

func awaitRetention(t *testing.T, v daemon.Variables, topic string, want time.Duration) {
	t.Helper()
	client, _, _ := kafkaOf(t, v)
	testenv.Eventually(t, fmt.Sprintf("a retention of %s on %s", want, topic), func() bool {
		retentions, err := kafka.Retentions(t.Context(), client, topic)
		return err == nil && retentions[topic] == want
	})
}

func partitionsOf(t *testing.T, admin *kadm.Client, topic string) int {
	t.Helper()
	details, err := admin.ListTopics(t.Context(), topic)
	must(t, err)
	return len(details[topic].Partitions)
}

func TestMigrateTwiceAndAtOnce(t *testing.T) {
	t.Parallel()
	brokers, prefix := testenv.Kafka(t)
	v := stack.Fresh(brokers, testenv.Pooled(t, testenv.Postgres(t)), testenv.ClickHouse(t)).With(daemon.Variables{
		"HOOKFLUME_TOPIC_PREFIX": prefix, "HOOKFLUME_RETRY_TIERS": "12h",
	})
	run := func(copies int, change daemon.Variables) string {
		t.Helper()
		settings, said := parse[migrate.Settings](t, v.With(change)), make([]strings.Builder, copies)
		var all errgroup.Group
		for i := range said {
			all.Go(func() error { return migrate.Run(t.Context(), settings, &said[i]) })
		}
		must(t, all.Wait())
		var text strings.Builder
		for i := range said {
			text.WriteString(said[i].String())
		}
		return text.String()
	}
	_, admin, topics := kafkaOf(t, v)

	if said := run(7, daemon.Variables{"HOOKFLUME_PARTITIONS": "2"}); strings.Count(said, "created topic") != 8 {
		t.Errorf("want each of eight topics created once:\n%s", said)
	}
	awaitRetention(t, v, topics.Events(), week)
	awaitRetention(t, v, prefix+".retry.12h", week+12*time.Hour)
	awaitRetention(t, v, topics.Dead(), 30*24*time.Hour)

	mentions(t, run(2, daemon.Variables{"HOOKFLUME_PARTITIONS": "3", "HOOKFLUME_TOPIC_RETENTION": "2d"}), "from 2 to 3 partitions")
	awaitRetention(t, v, prefix+".retry.12h", 60*time.Hour)

	for _, routine := range []daemon.Variables{nil, {"HOOKFLUME_PARTITIONS": "1"}} {
		if said := run(1, routine); strings.Contains(said, "topic") {
			t.Errorf("a run with %v changed something:\n%s", routine, said)
		}
	}
	if got := partitionsOf(t, admin, topics.Deliveries()); got != 3 {
		t.Errorf("got %d partitions, want 3", got)
	}

	err := stack.Migrate(t.Context(), v.With(daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1s", "HOOKFLUME_REPLICATION": "9"}))
	mentions(t, fmt.Sprint(err), "--replication")
}

func TestChangingTheTiersStrandsNoRetry(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "300ms"})
	in.Run(t, "ingest", "fanout")
	before := in.Run(t, "deliverer")
	r := receive(t, failsOnce)
	subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
	_, err := in.Admin.Publish(t.Context(), eventNamed("old"))
	must(t, err)
	awaitStatus(t, in.Variables, "an overdue retry", func(s status.Report) bool {
		return s.Tiers[0].Waiting == 1 && s.Tiers[0].OverdueSeconds > 0 && s.Stages[retrierStage].Lag == 1
	})
	must(t, before.Stop())

	in.Variables = in.Variables.With(daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"})
	must(t, stack.Migrate(t.Context(), in.Variables))
	in.Run(t, "deliverer", "retrier")
	r.await(t, "old", 2)

	_, err = in.Admin.Publish(t.Context(), eventNamed("new"))
	must(t, err)
	report := awaitStatus(t, in.Variables, "the new retry alone to wait", func(s status.Report) bool {
		return len(s.Tiers) == 2 && s.Tiers[0].Waiting == 0 && s.Tiers[1].Waiting == 1
	})
	hour := report.Tiers[1]
	if wait := hour.NextDue.Sub(report.At); hour.Name != "1h" || hour.OverdueSeconds != 0 || wait < 55*time.Minute || wait > 61*time.Minute {
		t.Errorf("want a retry that is due in an hour, got %+v", hour)
	}
	if retrier := report.Stages[retrierStage]; retrier.Lag != 0 || retrier.LagSeconds != 0 {
		t.Errorf("a retry that is not due counts as lag: %+v", retrier)
	}
}
