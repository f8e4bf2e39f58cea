package ops_test

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/migrate"
	"github.com/hookflume/hookflume/internal/store/status"
)

// recreate deletes the topics, and has migrate make them again.
func recreate(t *testing.T, v daemon.Variables, topics ...string) {
	t.Helper()
	_, admin, _ := kafkaOf(t, v)
	deleted, err := admin.DeleteTopics(t.Context(), topics...)
	must(t, errors.Join(err, deleted.Error()))
	testenv.Eventually(t, "the topics to be gone", func() bool {
		all, err := admin.ListTopics(t.Context())
		return err == nil && !slices.ContainsFunc(topics, all.Has)
	})
	must(t, stack.Migrate(t.Context(), v))
}

// forgetOffsets leaves the groups as Kafka does once they have been empty for offsets.retention.minutes.
func forgetOffsets(t *testing.T, v daemon.Variables, stages ...string) {
	t.Helper()
	_, admin, topics := kafkaOf(t, v)
	for _, stage := range stages {
		testenv.Eventually(t, "the group of "+stage+" to be deleted", func() bool {
			_, err := admin.DeleteGroup(t.Context(), topics.Group(stage))
			return err == nil || errors.Is(err, kerr.GroupIDNotFound)
		})
	}
}

func caughtUp(s status.Report) bool {
	return !slices.ContainsFunc(s.Stages, func(stage status.Stage) bool { return stage.Lag > 0 })
}

func TestStagesResumeOnATopicThatWasCreatedAgain(t *testing.T) {
	t.Parallel()
	for name, suffixes := range map[string][]string{
		"events":     {"events"},
		"deliveries": {"deliveries"},
		"outcomes":   {"outcomes"},
		"all":        {"outbox", "events", "deliveries", "retry.200ms", "outcomes", "requeued", "load", "dead", "positions"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			in := stacktest.Install(t, onePartition)
			prefix := in.Variables["HOOKFLUME_TOPIC_PREFIX"] + "."
			_, admin, topics := kafkaOf(t, in.Variables)
			createOutbox := func() {
				if _, err := admin.CreateTopic(t.Context(), 1, 1, nil, prefix+"outbox"); !errors.Is(err, kerr.TopicAlreadyExists) {
					must(t, err)
				}
			}
			createOutbox()
			in.Variables["HOOKFLUME_SOURCE_TOPICS"] = prefix + "outbox"
			in.Run(t, stack.Names()...)
			r := receive(t, failsOnce)
			subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})

			// A round passes through every topic.
			round := func(id string) {
				t.Helper()
				testenv.Eventually(t, "ingest to accept "+id, func() bool {
					_, err := in.Admin.Publish(t.Context(), eventNamed(id))
					return err == nil
				})
				client, _, _ := kafkaOf(t, in.Variables)
				must(t, client.ProduceSync(t.Context(),
					&kgo.Record{Topic: prefix + "outbox", Value: eventNamed(id + "-outbox")},
					&kgo.Record{Topic: topics.Events(), Value: []byte(id)}).FirstErr())
				r.await(t, id, 2)
				r.await(t, id+"-outbox", 2)
				awaitHistory(t, in.Variables, fmt.Sprintf("SELECT count() >= 2 FROM attempts WHERE event_id = '%s'", id))
				testenv.Eventually(t, "the dead letter "+id, func() bool {
					letters, _ := deadletter.Latest(t.Context(), parse[kafka.Settings](t, in.Variables), 1)
					return len(letters) == 1 && letters[0].Preview == id
				})
				late := receive(t, nil)
				replay := "/webhooks/" + subscribe(t, in.Admin, apiclient.NewEndpoint{URL: late.URL}).ID + "/replay"
				testenv.Eventually(t, "a replay", func() bool {
					return in.Admin.For("acme").Call(t.Context(), http.MethodPost, replay, map[string]time.Time{"since": time.Now().Add(-time.Hour)}, nil) == nil
				})
				late.await(t, id, 1)
				awaitStatus(t, in.Variables, "every stage to commit", caughtUp)
			}
			round("before")
			var names []string
			for _, suffix := range suffixes {
				names = append(names, prefix+suffix)
			}
			recreate(t, in.Variables, names...)
			createOutbox()
			round("after")
		})
	}
}

func TestTooFewReplicasAreReported(t *testing.T) {
	t.Parallel()
	cluster, starting := ownCluster(t, 1)
	v := stack.Fresh(nil, testenv.Postgres(t), testenv.ClickHouse(t)).With(starting)
	run := func() string {
		var said strings.Builder
		must(t, migrate.Run(t.Context(), parse[migrate.Settings](t, v), &said))
		return said.String()
	}
	mentions(t, run(), "using a replication factor of 1", "--replication 3")
	for range 2 {
		_, _, err := cluster.AddNode(-1, 0)
		must(t, err)
	}
	const warning = "topic hookflume.deliveries has a replication factor of 1, and the cluster allows 3"
	mentions(t, run(), warning, "kafka-reassign-partitions")
	awaitStatus(t, v, "a warning", func(s status.Report) bool { return slices.Contains(s.Warnings, warning) })
}

func TestMigrateCanOnlyCheckTopics(t *testing.T) {
	t.Parallel()
	v := stacktest.Install(t, onePartition).Variables.With(daemon.Variables{"HOOKFLUME_CHECK_TOPICS": "true", "HOOKFLUME_PARTITIONS": "3"})
	must(t, stack.Migrate(t.Context(), v))
	var said strings.Builder
	err := migrate.Run(t.Context(), parse[migrate.Settings](t, v.With(daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"})), &said)
	mentions(t, fmt.Sprint(err, said.String()), "--check-topics", "retry.1h: it does not exist. Create it with partitions=3 retention.ms=608400000 cleanup.policy=delete")
	_, admin, topics := kafkaOf(t, v)
	if events, tier := partitionsOf(t, admin, topics.Events()), partitionsOf(t, admin, v["HOOKFLUME_TOPIC_PREFIX"]+".retry.1h"); events != 1 || tier != 0 {
		t.Errorf("the check left events with %d partitions, and the new tier with %d", events, tier)
	}
}

// Azure Event Hubs closes the connection at a request over this limit.
func TestRequestsKeepToTheClustersLimit(t *testing.T) {
	t.Parallel()
	const limit = 1_046_528
	cluster, brokers := ownCluster(t, 1)
	var largest atomic.Int64
	cluster.ControlKey(kmsg.Produce.Int16(), func(request kmsg.Request) (kmsg.Response, error, bool) {
		size := int64(len(kmsg.NewRequestFormatter(kmsg.FormatterClientID("hookflume-deliverer")).AppendRequest(nil, request, 0)))
		largest.Store(max(largest.Load(), size))
		return nil, nil, false
	})
	in := stacktest.Start(t, brokers.With(daemon.Variables{"HOOKFLUME_KAFKA_MAX_REQUEST_BYTES": fmt.Sprint(limit), "HOOKFLUME_PARTITIONS": "4"}))
	r := receive(t, failsOnce)
	for range 3 {
		subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
	}
	var events []byte
	ids := numbered("large", 6)
	for _, id := range ids {
		events = fmt.Appendf(events, `{"tenant":"acme","type":"t","id":%q,"key":%[1]q,"data":%q}`, id, strings.Repeat("a", 500_000))
	}
	_, err := in.Admin.Publish(t.Context(), events)
	must(t, err)
	for _, id := range ids {
		r.await(t, id, 6)
	}
	if size := largest.Load(); size > limit || size < 500_000 {
		t.Errorf("the largest request had %d bytes, and the limit is %d", size, limit)
	}
}

func TestPositionsOutliveKafkasMemoryOfThem(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, onePartition)
	groups := []string{"fanout", "deliverer", "retrier", "recorder"}
	in.Run(t, "ingest")
	running := in.Run(t, groups...)
	r := receive(t, failsOnce)
	subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
	settings := parse[kafka.Settings](t, in.Variables)
	client, admin, topics := kafkaOf(t, in.Variables)
	unusable := func() *kgo.Record { return &kgo.Record{Topic: topics.Events(), Value: []byte("?")} }
	must(t, client.ProduceSync(t.Context(), unusable(), unusable(), unusable()).FirstErr())
	must(t, produce(t.Context(), client, topics, "old"))
	r.await(t, "old", 2)
	awaitHistory(t, in.Variables, "SELECT count() = 2 FROM attempts")
	awaitStatus(t, in.Variables, "three dead letters and no lag", func(s status.Report) bool { return s.DeadLetters == 3 && caughtUp(s) })
	_, err := deadletter.Discard(t.Context(), settings, deadletter.Selection{IDs: []string{"0", "2"}})
	must(t, err)
	must(t, running.Stop())
	committed := func() map[string]int64 {
		found := map[string]int64{}
		for _, stage := range groups {
			offsets, _ := admin.FetchOffsets(t.Context(), topics.Group(stage))
			offsets.Each(func(o kadm.OffsetResponse) { found[o.Topic] = o.At })
		}
		return found
	}
	before := committed()

	forgetOffsets(t, in.Variables, append(groups, "dead-letters")...)
	if letters, err := deadletter.Latest(t.Context(), settings, 10); err != nil || len(letters) != 1 || letters[0].ID != "1" {
		t.Errorf("want only the letter that was not discarded, got %+v, %v", letters, err)
	}
	awaitStatus(t, in.Variables, "no lag", func(s status.Report) bool { return s.DeadLetters == 1 && caughtUp(s) })
	running = in.Run(t, groups...)
	testenv.Eventually(t, "the groups to have their offsets back", func() bool { return maps.Equal(committed(), before) })
	must(t, produce(t.Context(), client, topics, "new"))
	r.await(t, "new", 2)
	if sent := len(r.got("old")); sent != 2 {
		t.Errorf("the old event has been sent %d times, want the two from before", sent)
	}

	// A position in a topic says nothing of the next topic by that name.
	must(t, running.Stop())
	recreate(t, in.Variables, topics.Events())
	client, _, _ = kafkaOf(t, in.Variables)
	ids := numbered("anew", 8)
	must(t, produce(t.Context(), client, topics, ids...))
	in.Run(t, groups...)
	for _, id := range ids {
		r.await(t, id, 1)
	}
}
