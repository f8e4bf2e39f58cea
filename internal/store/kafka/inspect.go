package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Standing is where a group stands in a partition that holds the offsets from Start up to End.
type Standing struct {
	Commit
	Start, End int64
}

// Next is the first offset that the group has yet to deal with.
func (s Standing) Next() int64 { return max(s.Offset, s.Start) }

// Standings reads a group's place in every partition of the topics, without joining it.
func Standings(ctx context.Context, admin *kadm.Client, group string, topics ...string) (map[Partition]Standing, error) {
	standings := map[Partition]Standing{}
	if len(topics) == 0 {
		return standings, nil
	}
	// Commits are read first, so that none is beyond its partition's end.
	commits, err := admin.FetchOffsets(ctx, group)
	if err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
		return nil, fmt.Errorf("read the offsets of group %s: %w", group, err)
	}
	starts, startErr := admin.ListStartOffsets(ctx, topics...)
	ends, endErr := admin.ListEndOffsets(ctx, topics...)
	err = cmp.Or(startErr, endErr, starts.Error(), ends.Error())
	if errors.Is(err, kerr.UnknownTopicOrPartition) {
		return nil, fmt.Errorf("one of the topics %v does not exist: check --topic-prefix, or run `hookflume migrate`", topics)
	}
	if err != nil {
		return nil, fmt.Errorf("read the offsets of %v: %w", topics, err)
	}
	ends.Each(func(end kadm.ListedOffset) {
		start, _ := starts.Lookup(end.Topic, end.Partition)
		standing := Standing{Commit: Commit{Offset: -1}, Start: start.Offset, End: end.Offset}
		if commit, ok := commits.Lookup(end.Topic, end.Partition); ok && commit.Err == nil {
			standing.Commit = Commit{Offset: commit.At, Metadata: commit.Metadata}
		}
		standings[Partition{end.Topic, end.Partition}] = standing
	})
	return standings, nil
}

// Range is the offsets from From up to but not including To.
type Range struct{ From, To int64 }

// scanPatience is how long Scan waits for a record that should be there.
const scanPatience = 15 * time.Second

// Scan visits the records of each range, transaction markers included, in no group. If a range ends in a gap, the
// first record past it is visited too.
func Scan(ctx context.Context, s Settings, ranges map[Partition]Range, visit func(*kgo.Record) error, opts ...kgo.Opt) error {
	ranges = maps.Clone(ranges)
	maps.DeleteFunc(ranges, func(_ Partition, r Range) bool { return r.From >= r.To })
	if len(ranges) == 0 {
		return nil
	}
	from := map[string]map[int32]kgo.Offset{}
	for p, r := range ranges {
		if from[p.Topic] == nil {
			from[p.Topic] = map[int32]kgo.Offset{}
		}
		from[p.Topic][p.Number] = kgo.NewOffset().At(r.From)
	}
	client, err := NewClient(s, append(opts, kgo.ConsumePartitions(from), kgo.KeepControlRecords(),
		kgo.FetchMaxBytes(4<<20), kgo.FetchMaxPartitionBytes(64<<10), kgo.FetchMaxWait(100*time.Millisecond))...)
	if err != nil {
		return err
	}
	defer client.Close()
	for len(ranges) > 0 {
		polling, cancel := context.WithTimeout(ctx, scanPatience)
		fetches := client.PollFetches(polling)
		cancel()
		if err := fetches.Err(); err != nil {
			return fmt.Errorf("read from Kafka: %w", err)
		}
		for r := range fetches.RecordsAll() {
			p := Partition{r.Topic, r.Partition}
			wanted, open := ranges[p]
			if !open {
				continue
			}
			if err := visit(r); err != nil {
				return err
			}
			if r.Offset+1 >= wanted.To {
				delete(ranges, p)
				client.PauseFetchPartitions(map[string][]int32{p.Topic: {p.Number}})
			}
		}
	}
	return nil
}
