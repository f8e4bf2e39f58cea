package ops_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	statuscommand "github.com/hookflume/hookflume/internal/cli/status"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/status"
)

var onePartition = daemon.Variables{"HOOKFLUME_PARTITIONS": "1"}

func TestStatusFollowsTheWorkFromStageToStage(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, nil)
	in.Run(t, "ingest")
	r := receive(t, nil)
	subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
	client, _, topics := kafkaOf(t, in.Variables)
	began := time.Now()
	must(t, produce(t.Context(), client, topics, numbered("e", 30)...))

	report := awaitStatus(t, in.Variables, "30 events to wait", func(s status.Report) bool {
		return s.Stages[fanoutStage].Lag == 30 && s.Stages[fanoutStage].LagSeconds > 0.2
	})
	if fanout := report.Stages[fanoutStage]; len(fanout.Members) != 0 || fanout.LagSeconds > time.Since(began).Seconds()+0.01 {
		t.Errorf("want no member, and no more lag than has passed: %+v", fanout)
	}

	in.Run(t, "fanout")
	awaitStatus(t, in.Variables, "30 deliveries to wait", func(s status.Report) bool {
		return s.Stages[fanoutStage].Lag == 0 && s.Stages[delivererStage].Lag == 30
	})
	in.Run(t, "deliverer", "deliverer", "recorder")
	awaitStatus(t, in.Variables, "two deliverers with a partition each, and no lag", func(s status.Report) bool {
		d := s.Stages[delivererStage]
		return len(d.Members) == 2 && d.Members[0].Partitions == 1 && d.Members[1].Partitions == 1 &&
			d.Lag == 0 && d.LagSeconds == 0 && s.Stages[recorderStage].Lag == 0
	})

	t.Run("without Postgres", func(t *testing.T) {
		settings := parse[statuscommand.Command](t, in.Variables)
		store, err := postgres.Open(postgres.Settings{PostgresURL: withWrongPassword(t, settings.Postgres.PostgresURL)})
		must(t, err)
		defer store.Close()
		report, err := status.Read(t.Context(), settings.Kafka, settings.Sources, store)
		if err == nil || len(report.Stages) != 4 {
			t.Errorf("want Kafka's part and an error, got %+v, %v", report, err)
		}
	})
}

func TestOneSlowRequestIsALagOfOne(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, onePartition)
	in.Run(t, "ingest", "fanout", "deliverer")
	must(t, in.Admin.Call(t.Context(), http.MethodPut, "/profiles/patient", `{"base":"default","timeout":"30s"}`, nil))
	must(t, in.Admin.Call(t.Context(), http.MethodPut, "/tenants/acme", `{"profile":"patient"}`, nil))
	r := receive(t, func(r *http.Request) int {
		if r.Header.Get("X-Hookflume-Event-Id") == "e0" {
			<-t.Context().Done()
		}
		return http.StatusOK
	})
	subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
	client, _, topics := kafkaOf(t, in.Variables)
	must(t, produce(t.Context(), client, topics, "e0"))
	r.await(t, "e0", 1)
	must(t, produce(t.Context(), client, topics, numbered("later", 5)...))
	awaitStatus(t, in.Variables, "a lag of one in six uncommitted records", func(s status.Report) bool {
		p := s.Stages[delivererStage].Partitions[0]
		return p.Committed == 0 && p.End == 6 && p.Lag == 1
	})
}

func TestStatusNamesTheLargestBacklogs(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, nil)
	in.Run(t, "ingest", "fanout", "deliverer")
	r := receive(t, nil)
	client, _, topics := kafkaOf(t, in.Variables)
	larger := subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL + "/a", RateLimit: 0.01})
	must(t, produce(t.Context(), client, topics, numbered("first", 20)...))
	smaller := subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL + "/b", RateLimit: 0.01})
	must(t, produce(t.Context(), client, topics, numbered("second", 10)...))

	// Each endpoint takes one delivery at once.
	backlog := awaitStatus(t, in.Variables, "38 in the backlog", func(s status.Report) bool {
		return s.Backlog.Waiting == 38 && s.Stages[delivererStage].Lag == 0
	}).Backlog
	if backlog.Endpoints != 2 {
		t.Fatalf("want two endpoints, got %+v", backlog)
	}
	first, second := backlog.Largest[0], backlog.Largest[1]
	if first.EndpointID.String() != larger.ID || first.Waiting != 29 || first.Tenant != "acme" || first.OldestSeconds <= 0 ||
		second.EndpointID.String() != smaller.ID || second.Waiting != 9 {
		t.Errorf("want 29 for %s and 9 for %s, got %+v", larger.ID, smaller.ID, backlog.Largest)
	}
}

func TestRecordsLostToRetentionAreReported(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, onePartition)
	client, admin, topics := kafkaOf(t, in.Variables)
	before := in.Run(t, "fanout")
	must(t, produce(t.Context(), client, topics, "read"))
	awaitStatus(t, in.Variables, "a commit", func(s status.Report) bool { return s.Stages[fanoutStage].Partitions[0].Committed == 1 })
	must(t, before.Stop())

	// Deleting records moves the start of the log just as retention does.
	must(t, produce(t.Context(), client, topics, numbered("e", 10)...))
	var upTo kadm.Offsets
	upTo.Add(kadm.Offset{Topic: topics.Events(), At: 8})
	deleted, err := admin.DeleteRecords(t.Context(), upTo)
	must(t, err)
	must(t, deleted.Error())
	awaitStatus(t, in.Variables, "7 lost and 3 left", func(s status.Report) bool {
		return s.Stages[fanoutStage].Lost == 7 && s.Stages[fanoutStage].Lag == 3
	})

	fanout := start(t, processes(t, in.Variables), "fanout")
	awaitMetric(t, fanout, "hookflume_events_total", 3)
	awaitMetric(t, fanout, "hookflume_records_lost_total", 7)
	text, _ := logOf(t, fanout)
	mentions(t, text, `"level":"error"`, `"records":7`, "RECORDS LOST")
}

func TestStatusCountsPastTransactionMarkers(t *testing.T) {
	t.Parallel()
	testenv.NeedApacheKafka(t)
	in := stacktest.Install(t, onePartition)
	settings := parse[statuscommand.Command](t, in.Variables).Kafka
	producer, err := kgo.NewClient(kgo.SeedBrokers(settings.KafkaBrokers...), kgo.TransactionalID(settings.TopicPrefix))
	must(t, err)
	defer producer.Close()
	must(t, producer.BeginTransaction())
	must(t, produce(t.Context(), producer, settings.Topics(), "aborted"))
	must(t, producer.EndTransaction(t.Context(), kgo.TryAbort))
	awaitStatus(t, in.Variables, "the record and its marker", func(s status.Report) bool { return s.Stages[fanoutStage].Lag == 2 })
	in.Run(t, "fanout")
	awaitStatus(t, in.Variables, "no lag", func(s status.Report) bool { return s.Stages[fanoutStage].Lag == 0 })
}
