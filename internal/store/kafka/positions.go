package kafka

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// position is the copy of a commit in the positions topic. Kafka forgets the commits of a group that has been empty for
// offsets.retention.minutes, 7 days by default, however long the topics keep their records.
type position struct {
	TopicID  uuid.UUID `json:"topic_id"`
	Offset   int64     `json:"offset"`
	Metadata string    `json:"metadata,omitempty"`
}

func positionKey(group string, p Partition) string { return group + "/" + p.String() }

func savePositions(ctx context.Context, client *kgo.Client, topics Topics, group string, positions map[Partition]position) error {
	acks := NewAcks()
	for p, at := range positions {
		value, _ := json.Marshal(at) // it cannot fail
		acks.Produce(ctx, client, &kgo.Record{Topic: topics.Positions(), Key: []byte(positionKey(group, p)), Value: value})
	}
	return acks.Wait(ctx)
}

// SavePositions copies the commits of a group without members to the positions topic, if there is one.
func SavePositions(ctx context.Context, client *kgo.Client, topics Topics, group, topic string) error {
	// The ID comes first, so that a commit can never be saved under that of a later topic.
	ids, err := topicIDs(ctx, client, []string{topic, topics.Positions()})
	if err != nil || len(ids) < 2 {
		return err
	}
	standings, err := Standings(ctx, kadm.NewClient(client), group, topic)
	if err != nil {
		return err
	}
	positions := map[Partition]position{}
	for p, standing := range standings {
		if standing.Offset >= 0 {
			positions[p] = position{ids[topic], standing.Offset, standing.Metadata}
		}
	}
	return savePositions(ctx, client, topics, group, positions)
}

// RecalledStandings is Standings with the commits that Kafka has forgotten put back.
func RecalledStandings(ctx context.Context, s Settings, client *kgo.Client, group string, topics ...string) (map[Partition]Standing, error) {
	standings, err := Standings(ctx, kadm.NewClient(client), group, topics...)
	if err != nil {
		return nil, err
	}
	uncommitted := slices.DeleteFunc(slices.Collect(maps.Keys(standings)), func(p Partition) bool {
		return standings[p].Offset >= 0 || standings[p].End == 0
	})
	recalled, err := recall(ctx, s, client, group, uncommitted)
	for p, commit := range recalled {
		standings[p] = Standing{commit, standings[p].Start, standings[p].End}
	}
	return standings, err
}

// recall returns the saved commits of those partitions that have one for today's topic of that name.
func recall(ctx context.Context, s Settings, client *kgo.Client, group string, partitions []Partition) (map[Partition]Commit, error) {
	if len(partitions) == 0 {
		return nil, nil
	}
	store := s.Topics().Positions()
	ids, err := topicIDs(ctx, client, append(topicsOf(partitions), store))
	if _, exists := ids[store]; !exists {
		return nil, err
	}
	admin := kadm.NewClient(client)
	starts, startErr := admin.ListStartOffsets(ctx, store)
	ends, endErr := admin.ListEndOffsets(ctx, store)
	if err := cmp.Or(startErr, endErr, starts.Error(), ends.Error()); err != nil {
		return nil, fmt.Errorf("read the offsets of %s: %w", store, err)
	}
	ranges, wanted := map[Partition]Range{}, map[string]Partition{}
	for number, end := range ends[store] {
		ranges[Partition{store, number}] = Range{starts[store][number].Offset, end.Offset}
	}
	for _, p := range partitions {
		wanted[positionKey(group, p)] = p
	}
	recalled := map[Partition]Commit{}
	err = Scan(ctx, s, ranges, func(r *kgo.Record) error {
		var at position
		if p, ok := wanted[string(r.Key)]; ok && json.Unmarshal(r.Value, &at) == nil && at.TopicID != uuid.Nil && at.TopicID == ids[p.Topic] {
			recalled[p] = Commit{at.Offset, at.Metadata}
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the saved positions in %s: %w", store, err)
	}
	return recalled, nil
}

func topicsOf(partitions []Partition) []string {
	topics := map[string]bool{}
	for _, p := range partitions {
		topics[p.Topic] = true
	}
	return slices.Collect(maps.Keys(topics))
}

// restore commits again what Kafka has forgotten of new assignments, and puts it in commits. It returns their topics' IDs.
func (g *Group) restore(ctx context.Context, commits map[Partition]Commit) (ids map[string]topicID, err error) {
	partitions := slices.Collect(maps.Keys(commits))
	topics := topicsOf(partitions)
	uncommitted := g.withRecords(ctx, slices.DeleteFunc(partitions, func(p Partition) bool { return commits[p].Offset >= 0 }))
	var recalled map[Partition]Commit
	err = g.mon.Retry(ctx, monitor.Kafka, "look for saved positions", func(ctx context.Context) (err error) {
		if ids, err = topicIDs(ctx, g.Client, topics); err == nil {
			recalled, err = recall(ctx, g.settings, g.Client, g.name, uncommitted)
		}
		return err
	})
	if err != nil || len(recalled) == 0 {
		return ids, err
	}
	g.mon.Log.Warn().Int("partitions", len(recalled)).Msg("Kafka has forgotten this group's offsets; resuming from the saved positions")
	maps.Copy(commits, recalled)
	if err := g.Commit(ctx, recalled); err != nil {
		g.mon.Log.Warn().Err(err).Msg("cannot commit the saved positions, so they show as lag until the next record")
	}
	return ids, nil
}

// withRecords leaves out the partitions that are known never to have had a record, and so a position.
func (g *Group) withRecords(ctx context.Context, partitions []Partition) []Partition {
	if len(partitions) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookPatience)
	defer cancel()
	ends, _ := kadm.NewClient(g.Client).ListEndOffsets(ctx, topicsOf(partitions)...) // what it lacks is kept
	return slices.DeleteFunc(partitions, func(p Partition) bool {
		end, found := ends.Lookup(p.Topic, p.Number)
		return found && end.Err == nil && end.Offset == 0
	})
}

// keepSaving copies the group's commits to the positions topic until ctx ends.
func (g *Group) keepSaving(ctx context.Context) {
	for monitor.Sleep(ctx, saveInterval) {
		g.save(ctx)
	}
}

const (
	// saveInterval is about how much work is repeated if a stage is killed and then stays down until Kafka forgets it.
	saveInterval = 30 * time.Second
	savePatience = 2 * time.Second
)

func (g *Group) save(ctx context.Context) {
	g.mu.Lock()
	positions := maps.Clone(g.unsaved)
	g.mu.Unlock()
	if len(positions) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, savePatience)
	defer cancel()
	if err := savePositions(ctx, g.Client, g.settings.Topics(), g.name, positions); err != nil {
		if !errors.Is(err, context.Canceled) {
			g.mon.Log.Warn().Err(err).Str("topic", g.settings.Topics().Positions()).Msg("cannot save this group's positions; `hookflume doctor` checks their topic")
		}
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	maps.DeleteFunc(g.unsaved, func(p Partition, at position) bool { return positions[p] == at })
}
