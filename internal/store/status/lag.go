package status

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/kafka/offsets"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

func partitionOf(p kafka.Partition, s kafka.Standing) Partition {
	partition := Partition{
		Topic: p.Topic, Partition: p.Number, Committed: s.Offset, End: s.End,
		Lag: offsets.Unfinished(s.Offset, s.Metadata, s.Start, s.End), next: s.Next(),
	}
	if s.Offset >= 0 {
		partition.Lost = offsets.Unfinished(s.Offset, s.Metadata, s.Offset, s.Start)
	}
	return partition
}

// readHeads dates the oldest unfinished record of every partition that has one.
func readHeads(ctx context.Context, s kafka.Settings, report *Report) error {
	ranges, partitions := map[kafka.Partition]kafka.Range{}, map[kafka.Partition]*Partition{}
	for _, stage := range report.Stages {
		for i, p := range stage.Partitions {
			if key := (kafka.Partition{Topic: p.Topic, Number: p.Partition}); p.Lag > 0 {
				ranges[key], partitions[key] = kafka.Range{From: p.next, To: p.next + 1}, &stage.Partitions[i]
			}
		}
	}
	return kafka.Scan(ctx, s, ranges, func(r *kgo.Record) error {
		since := r.Timestamp
		if _, isTier := s.Topics().Tier(r.Topic); isTier {
			if d, err := record.DecodeDelivery(r.Value); err == nil && d.NotBefore != 0 {
				since = record.Time(d.NotBefore)
			}
		}
		if since.UnixMilli() > 0 {
			partitions[kafka.Partition{Topic: r.Topic, Number: r.Partition}].since = since.UTC()
		}
		return nil
	})
}

func (stage *Stage) sum(now time.Time, waitsByDesign bool) {
	for i := range stage.Partitions {
		p := &stage.Partitions[i]
		if !p.since.IsZero() {
			p.LagSeconds = float64(max(0, now.Sub(p.since).Milliseconds())) / 1000
		}
		if !waitsByDesign || p.LagSeconds > 0 {
			stage.Lag += p.Lag
		}
		stage.LagSeconds, stage.Lost = max(stage.LagSeconds, p.LagSeconds), stage.Lost+p.Lost
	}
}

// tiersAmong picks the retry topics, shortest first.
func tiersAmong(topics kafka.Topics, names []string) []string {
	names = slices.DeleteFunc(names, func(name string) bool {
		_, isTier := topics.Tier(name)
		return !isTier
	})
	slices.SortStableFunc(names, func(a, b string) int {
		first, _ := topics.Tier(a)
		second, _ := topics.Tier(b)
		return cmp.Compare(first.Delay, second.Delay)
	})
	return names
}

func sumTiers(topics kafka.Topics, names []string, partitions []Partition) []Tier {
	tiers := make([]Tier, len(names))
	for i, name := range names {
		t, _ := topics.Tier(name)
		sum, due := Tier{Name: t.Name}, time.Time{}
		for _, p := range partitions {
			if p.Topic == name {
				sum.Waiting, sum.OverdueSeconds, due = sum.Waiting+p.Lag, max(sum.OverdueSeconds, p.LagSeconds), kafka.Earlier(due, p.since)
			}
		}
		if !due.IsZero() {
			sum.NextDue = &due
		}
		tiers[i] = sum
	}
	return tiers
}
