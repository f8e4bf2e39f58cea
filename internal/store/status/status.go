// Package status reports how far behind the pipeline is. It asks Kafka and Postgres, so it works with every stage down.
package status

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

// patience bounds the questions to each server.
const patience = 10 * time.Second

// Report is the state of one installation.
type Report struct {
	At time.Time `json:"at"`
	// Stages has fanout, deliverer, retrier and recorder, in that order. Ingest reads no topic.
	Stages []Stage `json:"stages"`
	// Tiers has every retry topic, shortest first, whether or not it is in today's settings.
	Tiers    []Tier   `json:"tiers"`
	Backlog  Backlog  `json:"backlog"`
	Deferred Deferred `json:"deferred"`
	// DeadLetters counts those not yet requeued or discarded.
	DeadLetters int64 `json:"dead_letters"`
	// Warnings name the topics that have fewer replicas than the cluster allows.
	Warnings []string `json:"warnings,omitempty"`
}

// Stage is one consumer group.
type Stage struct {
	Name string `json:"name"`
	// State is Kafka's word for the group, such as Stable or Empty.
	State   string   `json:"state"`
	Members []Member `json:"members"`
	// Lag counts unfinished records, and LagSeconds is the age of the oldest. The retrier's records wait by design,
	// so it counts only partitions whose head is due, and from the time that it was due.
	Lag        int64   `json:"lag"`
	LagSeconds float64 `json:"lag_seconds"`
	// Lost counts records that retention removed before the stage had finished them, until it moves past the gap.
	Lost       int64       `json:"lost"`
	Partitions []Partition `json:"partitions"`
}

// Member is one running instance of a stage.
type Member struct {
	ID         string `json:"id"`
	Host       string `json:"host"`
	Partitions int    `json:"partitions"`
}

// Partition is a stage's place in one partition.
type Partition struct {
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	// Committed is -1 before the first commit.
	Committed int64 `json:"committed"`
	End       int64 `json:"end"`
	// Lag leaves out what the deliverer has finished beyond its committed offset.
	Lag int64 `json:"lag"`
	// LagSeconds is the age of the oldest unfinished record, or in a retry topic how overdue that is.
	LagSeconds float64 `json:"lag_seconds"`
	Lost       int64   `json:"lost"`
	// Requeued marks the partitions from which fanout reads deliveries and not events.
	Requeued bool `json:"-"`

	// next is the offset of that record, and since is when it was written, or is due.
	next  int64
	since time.Time
}

// Tier is what waits in one retry topic.
type Tier struct {
	Name           string     `json:"name"`
	Waiting        int64      `json:"waiting"`
	NextDue        *time.Time `json:"next_due"`
	OverdueSeconds float64    `json:"overdue_seconds"`
}

// Read asks both servers. If only Postgres fails, the error comes with a report that lacks just the backlog and the
// deferred work.
func Read(ctx context.Context, s kafka.Settings, sources kafka.SourceSettings, store *postgres.Store) (Report, error) {
	// Without Postgres, the sources are still known by fanout's partitions, and the failure is reported below.
	asking, cancel := context.WithTimeout(ctx, patience/5)
	defer cancel()
	mapped, _ := store.AllSources(asking)
	report, err := readKafka(ctx, s, sources, mapped)
	if err != nil {
		return Report{}, err
	}
	if report.Backlog, err = readBacklog(ctx, store); err == nil {
		report.Deferred, err = readDeferred(ctx, store)
	}
	return report, err
}

func readKafka(ctx context.Context, s kafka.Settings, sources kafka.SourceSettings, mapped []source.Source) (Report, error) {
	client, err := kafka.NewClient(s)
	if err != nil {
		return Report{}, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	admin, topics := kadm.NewClient(client), s.Topics()
	cluster, err := admin.Metadata(ctx)
	if err != nil {
		return Report{}, fmt.Errorf("reach Kafka: %w", err)
	}
	live, err := kafka.FindLive(ctx, client, mapped)
	if err != nil {
		return Report{}, err
	}
	tierTopics := tiersAmong(topics, cluster.Topics.Names())

	report := Report{At: time.Now().UTC(), Stages: []Stage{{Name: "fanout"}, {Name: "deliverer"}, {Name: "retrier"}, {Name: "recorder"}}}
	report.Warnings = topics.FewReplicas(cluster)
	const retrier = 2
	reads := [][]string{live.With(sources.Reads(topics)), {topics.Deliveries()}, retrier: tierTopics, {topics.Outcomes()}}
	var asking errgroup.Group
	for i := range report.Stages {
		asking.Go(func() error {
			return report.Stages[i].read(ctx, s, client, reads[i], cluster.Topics, live)
		})
	}
	asking.Go(func() (err error) {
		report.DeadLetters, err = deadletter.Count(ctx, s, client)
		return err
	})
	if err := asking.Wait(); err != nil {
		return Report{}, err
	}
	if err := readHeads(ctx, s, &report); err != nil {
		return Report{}, err
	}
	for i := range report.Stages {
		report.Stages[i].sum(report.At, i == retrier)
	}
	for i, p := range report.Stages[0].Partitions {
		report.Stages[0].Partitions[i].Requeued = p.Topic == topics.Requeued()
	}
	report.Tiers = sumTiers(topics, tierTopics, report.Stages[retrier].Partitions)
	return report, nil
}

func (stage *Stage) read(ctx context.Context, s kafka.Settings, client *kgo.Client, topics []string, existing kadm.TopicDetails, live kafka.LiveSources) error {
	group := s.Topics().Group(stage.Name)
	described, err := kadm.NewClient(client).DescribeGroups(ctx, group)
	if err = cmp.Or(err, described.Error()); err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
		return fmt.Errorf("describe group %s: %w", group, err)
	}
	stage.State, stage.Members = "Empty", []Member{}
	for _, m := range described[group].Members {
		stage.State = described[group].State
		member := Member{ID: m.MemberID, Host: m.ClientHost}
		if assigned, ok := m.Assigned.AsConsumer(); ok {
			for _, topic := range assigned.Topics {
				member.Partitions += len(topic.Partitions)
				if stage.Name == "fanout" && existing.Has(topic.Topic) && !slices.Contains(topics, topic.Topic) {
					topics = append(topics, topic.Topic) // a source topic that we were not told of
				}
			}
		}
		stage.Members = append(stage.Members, member)
	}

	standings, err := kafka.RecalledStandings(ctx, s, client, group, topics...)
	stage.Partitions = []Partition{}
	for _, p := range slices.SortedFunc(maps.Keys(standings), func(a, b kafka.Partition) int {
		return cmp.Or(cmp.Compare(a.Topic, b.Topic), cmp.Compare(a.Number, b.Number))
	}) {
		standing := standings[p]
		standing.Offset = kafka.Begin(standing.Offset, live.First(p))
		stage.Partitions = append(stage.Partitions, partitionOf(p, standing))
	}
	return err
}
