package ops_test

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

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
