package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

const (
	defaultPartitions     = 12
	defaultTopicRetention = 7 * 24 * time.Hour
	// Dead letters wait for a person.
	minDeadRetention = 30 * 24 * time.Hour
	forever          = -time.Millisecond
)

// topic is what one topic should be.
type topic struct {
	name       string
	partitions int
	retention  time.Duration
	// delay is how long records wait in it by design.
	delay   time.Duration
	configs map[string]*string
}

func wantedTopics(s Settings, existing kadm.TopicDetails) []topic {
	names := s.Kafka.Topics()
	// Work in Postgres is stored by partition, so a topic that is created again must not have fewer than it had.
	partitions := defaultPartitions
	for _, name := range names.Fixed() {
		partitions = max(partitions, len(existing[name].Partitions))
	}
	partitions = cmp.Or(int(s.Partitions), partitions)
	retention := cmp.Or(time.Duration(s.TopicRetention), defaultTopicRetention)
	sized := func(bytes int) map[string]*string {
		return map[string]*string{"cleanup.policy": new("delete"), "max.message.bytes": new(strconv.Itoa(bytes))}
	}
	// Twice the largest batch that we write, so that a producer's oversized event becomes a dead letter with a reason.
	const batchBytes = 2 << 20
	events := topic{name: names.Events(), partitions: partitions, retention: retention, configs: sized(batchBytes)}
	// History is ordered and expired by the time of publishing, which must not depend on a producer's clock.
	events.configs["message.timestamp.type"] = new("LogAppendTime")
	// Only the latest records are ever read, and Kafka removes whole segments.
	load := topic{name: names.Load(), partitions: 1, retention: time.Hour, configs: sized(batchBytes)}
	load.configs["segment.ms"] = new("3600000")
	// Compaction leaves the open segment alone, and all of the topic is read to find a position.
	positions := topic{name: names.Positions(), partitions: 1, retention: forever, configs: sized(batchBytes)}
	positions.configs["cleanup.policy"], positions.configs["segment.ms"] = new("compact"), new("600000")
	topics := []topic{
		events,
		{name: names.Deliveries(), partitions: partitions, retention: retention, configs: sized(batchBytes)},
		{name: names.Requeued(), partitions: partitions, retention: retention, configs: sized(batchBytes)},
		load,
		{name: names.Outcomes(), partitions: partitions, retention: retention, configs: sized(batchBytes)},
		{name: names.Dead(), partitions: 1, retention: max(retention, minDeadRetention), configs: sized(kafka.MaxDeadBatchBytes)},
		positions,
	}
	for _, t := range s.Tiers.RetryTiers.Distinct() {
		topics = append(topics, topic{
			name: names.Retry(t), partitions: partitions, retention: retention + t.Delay, delay: t.Delay, configs: sized(batchBytes),
		})
	}
	return topics
}

func migrateTopics(ctx context.Context, s Settings, out io.Writer) error {
	client, err := kafka.NewClient(s.Kafka)
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute)
	defer cancel()
	admin := kadm.NewClient(client)
	cluster, err := admin.Metadata(ctx)
	if err != nil {
		return fmt.Errorf("reach Kafka: %w", err)
	}
	if s.CheckTopics {
		return checkTopics(ctx, client, s, cluster.Topics, out)
	}
	replicas := cmp.Or(int(s.Replication), min(kafka.Replicas, len(cluster.Brokers)))
	wanted := wantedTopics(s, cluster.Topics)
	if s.Replication == 0 && replicas < kafka.Replicas && slices.ContainsFunc(wanted, func(t topic) bool { return !cluster.Topics.Has(t.name) }) {
		fmt.Fprintf(out, "using a replication factor of %d, which is the number of brokers that are up; --replication %d fails instead\n", replicas, kafka.Replicas)
	}
	for _, t := range wanted {
		if existing, ok := cluster.Topics[t.name]; ok {
			err = adjustTopic(ctx, client, s, t, len(existing.Partitions), out)
		} else {
			err = createTopic(ctx, admin, t, replicas, out)
		}
		if err != nil {
			return fmt.Errorf("topic %s: %w", t.name, err)
		}
	}
	if warnings := s.Kafka.Topics().FewReplicas(cluster); len(warnings) > 0 {
		fmt.Fprintf(out, "warning: %s\n%s\n", strings.Join(warnings, "\nwarning: "), kafka.AddReplicas)
	}
	if err := awaitLeaders(ctx, admin, wanted); err != nil {
		return err
	}
	if cluster.Topics.Has(s.Kafka.Topics().Dead()) && !cluster.Topics.Has(s.Kafka.Topics().Positions()) {
		return deadletter.Preserve(ctx, client, s.Kafka.Topics())
	}
	return nil
}

func createTopic(ctx context.Context, admin *kadm.Client, t topic, replicas int, out io.Writer) error {
	t.configs["retention.ms"] = new(strconv.FormatInt(t.retention.Milliseconds(), 10))
	if replicas >= 3 {
		t.configs["min.insync.replicas"] = new("2")
	}
	created, err := admin.CreateTopic(ctx, int32(t.partitions), int16(replicas), t.configs, t.name)
	if t.configs["segment.ms"] != nil && (errors.Is(err, kerr.PolicyViolation) || errors.Is(err, kerr.InvalidConfig)) {
		// Managed services limit this setting, and it only saves space.
		delete(t.configs, "segment.ms")
		return createTopic(ctx, admin, t, replicas, out)
	}
	switch {
	case errors.Is(err, kerr.TopicAlreadyExists):
		return nil
	case errors.Is(err, kerr.InvalidReplicationFactor):
		return fmt.Errorf("the cluster cannot hold %d replicas; lower --replication, or start its other brokers: %s", replicas, created.ErrMessage)
	case err != nil:
		return fmt.Errorf("create it: %w %s", err, created.ErrMessage)
	}
	fmt.Fprintf(out, "created topic %s (partitions %d, replicas %d)\n", t.name, t.partitions, replicas)
	return nil
}

func adjustTopic(ctx context.Context, client *kgo.Client, s Settings, t topic, partitions int, out io.Writer) error {
	admin := kadm.NewClient(client)
	if s.Partitions > 0 && t.partitions > partitions {
		results, err := admin.UpdatePartitions(ctx, t.partitions, t.name)
		if err = cmp.Or(err, results.Error()); err != nil {
			return fmt.Errorf("add partitions: %w", err)
		}
		fmt.Fprintf(out, "raised topic %s from %d to %d partitions\n", t.name, partitions, t.partitions)
	}

	retentions, err := kafka.Retentions(ctx, client, t.name)
	if err != nil {
		return fmt.Errorf("read its retention: %w", err)
	}
	current := retentions[t.name]
	tooShort := current >= 0 && current <= t.delay
	if current == t.retention || s.TopicRetention == 0 && !tooShort {
		return nil
	}
	change := kadm.AlterConfig{Op: kadm.SetConfig, Name: "retention.ms", Value: new(strconv.FormatInt(t.retention.Milliseconds(), 10))}
	results, err := admin.AlterTopicConfigs(ctx, []kadm.AlterConfig{change}, t.name)
	for _, result := range results {
		err = cmp.Or(err, result.Err)
	}
	if err != nil {
		return fmt.Errorf("set its retention: %w", err)
	}
	fmt.Fprintf(out, "set the retention of topic %s to %s\n", t.name, t.retention)
	return nil
}

// awaitLeaders returns once every partition can be used, so that a stage started next finds them all.
func awaitLeaders(ctx context.Context, admin *kadm.Client, topics []topic) error {
	names := make([]string, len(topics))
	for i, t := range topics {
		names[i] = t.name
	}
	for {
		offsets, err := admin.ListEndOffsets(ctx, names...)
		if err = cmp.Or(err, offsets.Error()); err == nil && len(offsets) == len(names) {
			return nil
		}
		if !monitor.Sleep(ctx, 50*time.Millisecond) {
			return fmt.Errorf("wait for the topics to have leaders: %w", cmp.Or(err, ctx.Err()))
		}
	}
}
