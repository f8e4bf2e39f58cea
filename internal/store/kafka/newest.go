package kafka

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

// Newest reads up to most of a topic's newest committed records, newest first, without joining a group.
func Newest(ctx context.Context, s Settings, admin *kadm.Client, topic string, most int) ([]*kgo.Record, error) {
	starts, startErr := admin.ListStartOffsets(ctx, topic)
	ends, endErr := admin.ListCommittedOffsets(ctx, topic)
	if err := cmp.Or(startErr, endErr, starts.Error(), ends.Error()); err != nil {
		return nil, fmt.Errorf("read the offsets of %s: %w", topic, err)
	}
	ranges := map[Partition]Range{}
	for number, end := range ends[topic] {
		// Every other offset may be a transaction's marker.
		ranges[Partition{topic, number}] = Range{From: max(starts[topic][number].Offset, end.Offset-2*int64(most)), To: end.Offset}
	}
	var newest []*kgo.Record
	err := Scan(ctx, s, ranges, func(r *kgo.Record) error {
		if !r.Attrs.IsControl() {
			at, _ := slices.BinarySearchFunc(newest, r, func(a, b *kgo.Record) int {
				return cmp.Or(b.Timestamp.Compare(a.Timestamp), cmp.Compare(b.Offset, a.Offset))
			})
			newest = slices.Insert(newest, at, r)
			newest = newest[:min(len(newest), most)]
		}
		return nil
	}, kgo.FetchIsolationLevel(kgo.ReadCommitted()))
	return newest, err
}
