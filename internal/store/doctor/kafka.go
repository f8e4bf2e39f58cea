package doctor

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/hookflume/hookflume/internal/store/kafka"
)

const runMigrate = "Run `hookflume migrate` with the same settings."

func (n *notes) kafka(ctx context.Context, s Settings) {
	const check, remedy = "Kafka", "Check --kafka-brokers, and the other --kafka-* settings for TLS and SASL."
	client, err := kafka.NewClient(s.Kafka)
	if !n.passes(check, err, remedy) {
		return
	}
	defer client.Close()
	admin, topics := kadm.NewClient(client), s.Kafka.Topics()
	cluster, err := admin.BrokerMetadata(ctx)
	if !n.passes(check, err, remedy) {
		return
	}
	n.ok(check, "brokers that are up: %d", len(cluster.Brokers))

	own := append(topics.Fixed(), topics.Retries(s.Tiers.RetryTiers)...)
	all, before := slices.Compact(slices.Sorted(slices.Values(slices.Concat(own, s.Sources.SourceTopics)))), len(*n)
	details, err := admin.ListTopics(kadm.WithAuthorizedOps(ctx), all...)
	if !n.passes("topics", err, "Allow this login to describe the topics.") {
		return
	}
	for _, name := range all {
		isOwn := slices.Contains(own, name)
		if n.topic(details[name], name, isOwn, len(cluster.Brokers)) && isOwn {
			n.topicSettings(ctx, admin, topics, details[name])
		}
	}
	if len(*n) == before {
		n.ok("topics", "all %d exist, with leaders, replicas and settings that fit", len(all))
	}
}

// topic reports whether the topic exists.
func (n *notes) topic(t kadm.TopicDetail, name string, own bool, brokers int) bool {
	check, remedy, needs := "topic "+name, "Create it, or take it out of --source-topics.", []kadm.ACLOperation{kadm.OpRead}
	if own {
		remedy, needs = "Check --topic-prefix and --retry-tiers. "+runMigrate, append(needs, kadm.OpWrite)
	}
	if len(t.Partitions) == 0 || errors.Is(t.Err, kerr.UnknownTopicOrPartition) {
		n.add(Fault, check, remedy, "it does not exist")
		return false
	}
	for _, op := range needs {
		// A broker that does not report rights gives none.
		if len(t.AuthorizedOperations) > 0 && !slices.Contains(t.AuthorizedOperations, op) {
			n.add(Fault, check, "Add an ACL for it.", "this login may not %s it", op)
		}
	}
	var leaderless, behind int
	for _, p := range t.Partitions {
		if p.Leader < 0 {
			leaderless++
		} else if len(p.ISR) < len(p.Replicas) {
			behind++
		}
	}
	switch replicas := t.Partitions.NumReplicas(); {
	case leaderless > 0:
		n.add(Fault, check, "Start the brokers that hold them.", "%d partitions have no leader", leaderless)
	case behind > 0:
		n.add(Warning, check, "Start the brokers that are down, or let them catch up.", "%d partitions have replicas out of sync", behind)
	case own && replicas < min(brokers, 3):
		n.add(Warning, check, "Add replicas with kafka-reassign-partitions.", "it has %d replicas on a cluster of %d brokers", replicas, brokers)
	}
	return true
}

func (n *notes) topicSettings(ctx context.Context, admin *kadm.Client, topics kafka.Topics, t kadm.TopicDetail) {
	check := "topic " + t.Topic
	described, err := admin.DescribeTopicConfigs(ctx, t.Topic)
	var config kadm.ResourceConfig
	if err == nil {
		config, err = described.On(t.Topic, func(c *kadm.ResourceConfig) error { return c.Err })
	}
	if err != nil {
		n.add(Warning, check, "Allow this login DescribeConfigs.", "its settings cannot be read: %v", err)
		return
	}
	tier, isTier := topics.Tier(t.Topic)
	for _, setting := range config.Configs {
		text := setting.MaybeValue()
		number, _ := strconv.ParseInt(text, 10, 64) // 0 for the settings that are words
		switch setting.Key {
		case "cleanup.policy":
			if text != "delete" && t.Topic != topics.Positions() {
				n.add(Fault, check, "Set cleanup.policy=delete.", "cleanup.policy is %s, and compaction drops records that share a key", text)
			}
		case "max.message.bytes":
			if number < kafka.MaxBatchBytes {
				n.add(Fault, check, "Set max.message.bytes=2097152 or more.", "max.message.bytes is %d, and stages write batches of %d", number, kafka.MaxBatchBytes)
			}
		case "min.insync.replicas":
			if replicas := t.Partitions.NumReplicas(); number > int64(replicas) {
				n.add(Warning, check, "Lower min.insync.replicas, or add replicas.", "min.insync.replicas is %d with %d replicas, so brokers may refuse every write", number, replicas)
			}
		case "retention.ms":
			if isTier && number >= 0 && number <= tier.Delay.Milliseconds() {
				n.add(Fault, check, runMigrate, "it keeps records for %s, but they wait there for %s", time.Duration(number)*time.Millisecond, tier.Name)
			}
		}
	}
}
