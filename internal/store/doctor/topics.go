package doctor

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

const runMigrate = "Run `hookflume migrate` with the same settings."

// Topics examines only the installation's own topics.
func Topics(ctx context.Context, client *kgo.Client, topics kafka.Topics, tiers tier.Tiers) []Finding {
	var n notes
	n.ownTopics(ctx, client, topics, tiers)
	return n
}

func (n *notes) ownTopics(ctx context.Context, client *kgo.Client, topics kafka.Topics, tiers tier.Tiers) {
	names, before := append(topics.Fixed(), topics.Retries(tiers)...), len(*n)
	for _, name := range names {
		cluster, usable := n.topic(ctx, client, name, "Check --topic-prefix and --retry-tiers. "+runMigrate, kadm.OpRead, kadm.OpWrite)
		if !usable {
			continue
		}
		for _, warning := range topics.FewReplicas(cluster) {
			n.add(Warning, "topic "+name, kafka.AddReplicas, "%s", warning)
		}
		n.topicSettings(ctx, kadm.NewClient(client), topics, cluster.Topics[name])
	}
	if len(*n) == before {
		n.ok("topics", "all %d exist, with leaders, replicas, rights and settings that fit", len(names))
	}
}

// topic asks about one at a time, since a refusal does not say which topic it is for. It reports whether the topic exists.
func (n *notes) topic(ctx context.Context, client *kgo.Client, name, ifMissing string, needs ...kadm.ACLOperation) (kadm.Metadata, bool) {
	check := "topic " + name
	cluster, err := kadm.NewClient(client).Metadata(kadm.WithAuthorizedOps(ctx), name)
	t := cluster.Topics[name]
	switch {
	case errors.As(err, new(*kadm.AuthError)):
		n.add(Fault, check, "Check the topic's name, and add ACLs for it.", "this login has no rights to it")
		return cluster, false
	case !n.passes(check, err, "Check that the brokers are up."):
		return cluster, false
	case len(t.Partitions) == 0 || errors.Is(t.Err, kerr.UnknownTopicOrPartition):
		n.add(Fault, check, ifMissing, "it does not exist")
		return cluster, false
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
	if leaderless > 0 {
		n.add(Fault, check, "Start the brokers that hold them.", "%d partitions have no leader", leaderless)
	} else if behind > 0 {
		n.add(Warning, check, "Start the brokers that are down, or let them catch up.", "%d partitions have replicas out of sync", behind)
	}
	return cluster, true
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
			if t.Topic == topics.Positions() && text != "compact" {
				n.add(Warning, check, "Set cleanup.policy=compact.", "cleanup.policy is %s, so the saved positions expire or pile up", text)
			} else if t.Topic != topics.Positions() && text != "delete" {
				n.add(Fault, check, "Set cleanup.policy=delete.", "cleanup.policy is %s, and compaction drops records that share a key", text)
			}
		case "max.message.bytes":
			if most := topics.BatchBytes(t.Topic); number < int64(most) {
				n.add(Fault, check, "Raise max.message.bytes, or set --kafka-max-request-bytes to it.", "max.message.bytes is %d, and stages write batches of %d", number, most)
			}
		case "message.timestamp.type":
			if t.Topic == topics.Events() && text != "LogAppendTime" {
				n.add(Warning, check, "Set message.timestamp.type=LogAppendTime.", "message.timestamp.type is %s, so producers' clocks decide the order and expiry of history", text)
			}
		case "min.insync.replicas":
			n.inSync(t, int(number))
		case "unclean.leader.election.enable":
			if text == "true" {
				n.add(Warning, check, "Set unclean.leader.election.enable=false.", "unclean leader election is on, and can lose acknowledged records")
			}
		case "retention.bytes":
			if number > 0 && t.Topic != topics.Load() && t.Topic != topics.Positions() {
				n.add(Warning, check, "Set retention.bytes=-1, unless the limit is ample.", "retention.bytes is %d, so a burst can remove records before they are read", number)
			}
		case "retention.ms":
			if isTier && number >= 0 && number <= tier.Delay.Milliseconds() {
				n.add(Fault, check, runMigrate, "it keeps records for %s, but they wait there for %s", time.Duration(number)*time.Millisecond, tier.Name)
			}
		}
	}
}

func (n *notes) inSync(t kadm.TopicDetail, least int) {
	check, replicas := "topic "+t.Topic, t.Partitions.NumReplicas()
	switch {
	case least > replicas:
		n.add(Warning, check, "Lower min.insync.replicas, or add replicas.", "min.insync.replicas is %d with %d replicas, so brokers may refuse every write", least, replicas)
	case slices.ContainsFunc(t.Partitions.Sorted(), func(p kadm.PartitionDetail) bool { return p.Leader >= 0 && len(p.ISR) < least }):
		n.add(Fault, check, "Start the brokers that are down.", "a partition has fewer than min.insync.replicas=%d in sync, and refuses writes", least)
	case least < 2 && replicas >= kafka.Replicas:
		n.add(Warning, check, "Set min.insync.replicas=2.", "min.insync.replicas is %d, so a record may be acknowledged with one copy", least)
	}
}

// storedWork checks that Kafka has what Postgres refers to. The checks of Postgres report a failure to ask it.
func (n *notes) storedWork(ctx context.Context, client *kgo.Client, s Settings) {
	store, err := postgres.Open(s.Postgres)
	if err != nil {
		return
	}
	defer store.Close()
	sources, err := store.AllSources(ctx)
	if err != nil {
		return
	}
	for _, source := range sources {
		if !slices.Contains(s.Sources.SourceTopics, source.Topic) && source.Topic != s.Kafka.Topics().Events() {
			n.topic(ctx, client, source.Topic, "Create it, or delete its source.", kadm.OpRead)
		}
	}

	topics := s.Kafka.Topics()
	details, err := kadm.NewClient(client).ListTopics(ctx, topics.Deliveries(), topics.Events(), topics.Requeued())
	if err != nil {
		return
	}
	var topic string
	var needed int
	rows, _ := store.Pool().Query(ctx, `
		SELECT $1::text, max(partition) + 1 FROM backlog_lanes WHERE waiting > 0 HAVING count(*) > 0
		UNION ALL SELECT topic, max(partition) + 1 FROM deferred GROUP BY topic`, topics.Deliveries())
	defer rows.Close()
	for rows.Next() && rows.Scan(&topic, &needed) == nil {
		if has := len(details[topic].Partitions); has > 0 && has < needed {
			n.add(Fault, "topic "+topic, "Run `hookflume migrate --partitions "+strconv.Itoa(needed)+"`.",
				"it has %d partitions, and Postgres holds work for partition %d, which no instance will take", has, needed-1)
		}
	}
}
