// Package deadletter reads the records that could not be used, and requeues or discards them.
//
// Kafka cannot delete a single record, so the letters that have been dealt with are kept as the commit of a consumer
// group that has no members. The others are open.
package deadletter

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/kafka/offsets"
)

const (
	group        = "dead-letters"
	previewBytes = 1 << 10
	// adminPatience bounds a question to Kafka, whose client would otherwise keep trying.
	adminPatience = 10 * time.Second
)

// Letter describes one dead letter. Anyone who can publish chooses its texts.
type Letter struct {
	// ID is the letter's offset in the dead-letter topic, after its partition and a slash unless that is 0.
	ID     string    `json:"id"`
	At     time.Time `json:"at"`
	Reason string    `json:"reason"`
	// Where the record was.
	Topic     string `json:"topic"`
	Partition int32  `json:"partition"`
	Offset    int64  `json:"offset"`
	// Key and Preview are the start of the record's key and value, made valid UTF-8. Size is the whole value's.
	Key     string `json:"key"`
	Preview string `json:"preview"`
	Size    int    `json:"size"`
}

func describe(r *kgo.Record) Letter {
	letter := Letter{ID: strconv.FormatInt(r.Offset, 10), At: r.Timestamp.UTC(), Key: preview(r.Key), Preview: preview(r.Value), Size: len(r.Value)}
	if r.Partition != 0 {
		letter.ID = fmt.Sprintf("%d/%d", r.Partition, r.Offset)
	}
	for _, header := range r.Headers { // ours come last, and so win over a producer's
		switch value := string(header.Value); header.Key {
		case kafka.HeaderReason:
			letter.Reason = value
		case kafka.HeaderTopic:
			letter.Topic = value
		case kafka.HeaderPartition:
			number, _ := strconv.ParseInt(value, 10, 32)
			letter.Partition = int32(number)
		case kafka.HeaderOffset:
			letter.Offset, _ = strconv.ParseInt(value, 10, 64)
		}
	}
	return letter
}

func preview(b []byte) string {
	return strings.ToValidUTF8(string(b[:min(len(b), previewBytes)]), "\ufffd")
}

// box is the dead-letter topic as it stood when it was opened, so that a requeued letter which dies again is not met twice.
type box struct {
	settings  kafka.Settings
	client    *kgo.Client
	standings map[kafka.Partition]kafka.Standing
	trackers  map[int32]*offsets.Tracker
}

func open(ctx context.Context, s kafka.Settings) (*box, error) {
	client, err := kafka.NewClient(s, kgo.RecordDeliveryTimeout(30*time.Second))
	if err != nil {
		return nil, err
	}
	b := &box{settings: s, client: client, trackers: map[int32]*offsets.Tracker{}}
	if b.standings, err = standings(ctx, s, client); err != nil {
		client.Close()
		return nil, err
	}
	for p, standing := range b.standings {
		b.trackers[p.Number] = offsets.Resume(standing.Offset, standing.Metadata)
	}
	return b, nil
}

func standings(ctx context.Context, s kafka.Settings, client *kgo.Client) (map[kafka.Partition]kafka.Standing, error) {
	ctx, cancel := context.WithTimeout(ctx, adminPatience)
	defer cancel()
	return kafka.RecalledStandings(ctx, s, client, s.Topics().Group(group), s.Topics().Dead())
}

// Preserve copies the record of which letters have been dealt with to where it does not expire.
func Preserve(ctx context.Context, client *kgo.Client, topics kafka.Topics) error {
	if err := kafka.SavePositions(ctx, client, topics, topics.Group(group), topics.Dead()); err != nil {
		return fmt.Errorf("save which dead letters were handled, so they may be listed again in a week: %w", err)
	}
	return nil
}

func openIn(s kafka.Standing, from int64) int64 {
	return offsets.Unfinished(s.Offset, s.Metadata, max(from, s.Start), s.End)
}

// each visits the open letters, oldest first. A positive most leaves out all but that many of each partition's newest.
func (b *box) each(ctx context.Context, most int, visit func(*kgo.Record) error) error {
	ranges := map[kafka.Partition]kafka.Range{}
	for p, standing := range b.standings {
		from := standing.Next()
		for most > 0 {
			excess := openIn(standing, from) - int64(most)
			if excess <= 0 {
				break
			}
			from += excess
		}
		ranges[p] = kafka.Range{From: from, To: standing.End}
	}
	return kafka.Scan(ctx, b.settings, ranges, func(r *kgo.Record) error {
		tracker := b.trackers[r.Partition]
		if !tracker.Begin(r.Offset) {
			return nil
		}
		if r.Attrs.IsControl() {
			tracker.Done(r.Offset)
			return nil
		}
		return visit(r)
	})
}

// Count says how many letters are open.
func Count(ctx context.Context, s kafka.Settings, client *kgo.Client) (count int64, err error) {
	all, err := standings(ctx, s, client)
	for _, standing := range all {
		count += openIn(standing, 0)
	}
	return count, err
}

// Latest returns up to most of the open letters, newest first.
func Latest(ctx context.Context, s kafka.Settings, most int) ([]Letter, error) {
	letters := []Letter{}
	if most <= 0 {
		return letters, nil
	}
	b, err := open(ctx, s)
	if err != nil {
		return nil, err
	}
	defer b.client.Close()
	err = b.each(ctx, most, func(r *kgo.Record) error {
		letters = append(letters, describe(r))
		return nil
	})
	slices.Reverse(letters)
	slices.SortStableFunc(letters, func(a, b Letter) int { return b.At.Compare(a.At) })
	return letters[:min(len(letters), most)], err
}
