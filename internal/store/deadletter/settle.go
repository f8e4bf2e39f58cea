package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// Selection picks open letters. The zero value picks all.
type Selection struct {
	IDs    []string `arg:"" optional:"" name:"id" help:"IDs of dead letters, as shown by list. Without any, all are selected."`
	Reason string   `env:"-" help:"Select only dead letters whose reason contains this text."`
}

func (s Selection) picks(letter Letter) bool {
	return (len(s.IDs) == 0 || slices.Contains(s.IDs, letter.ID)) && strings.Contains(letter.Reason, s.Reason)
}

// Result counts the picked letters.
type Result struct {
	Settled int
	// Unsendable letters stay open: they are too large for the events topic, or never were on a topic of events.
	Unsendable int
}

// flushEvery bounds what an interrupted requeue can publish twice.
const flushEvery = 500

// Requeue publishes the picked letters on the events topic with their own key, value and headers. A letter from a
// source topic goes there too, since writing it back would repeat it for that topic's other readers. Two more
// headers tell fanout whose mapping to apply, and whether the letter is from before its tenant was erased.
func Requeue(ctx context.Context, s kafka.Settings, picked Selection) (Result, error) {
	return settle(ctx, s, picked, true)
}

// Discard closes the picked letters. They stay in the topic until its retention removes them.
func Discard(ctx context.Context, s kafka.Settings, picked Selection) (Result, error) {
	return settle(ctx, s, picked, false)
}

type settlement struct {
	*box
	result Result
	// copies maps each record to publish to its letter.
	copies map[*kgo.Record]*kgo.Record
	queue  []*kgo.Record
	bytes  int
}

func settle(ctx context.Context, s kafka.Settings, picked Selection, publish bool) (Result, error) {
	b, err := open(ctx, s)
	if err != nil {
		return Result{}, err
	}
	defer b.client.Close()
	work := &settlement{box: b, copies: map[*kgo.Record]*kgo.Record{}}
	missing := slices.Clone(picked.IDs)
	err = b.each(ctx, 0, func(r *kgo.Record) error {
		letter := describe(r)
		missing = slices.DeleteFunc(missing, func(id string) bool { return id == letter.ID })
		switch {
		case !picked.picks(letter):
		case !publish:
			work.close(r)
		case r.Value == nil || !heldEvents(s.Topics(), letter.Topic):
			work.result.Unsendable++
		default:
			return work.publish(ctx, r, letter)
		}
		return nil
	})
	if err == nil {
		err = work.flush(ctx)
	}
	if err == nil && len(missing) > 0 {
		err = fmt.Errorf("no open dead letter has the ID %s", strings.Join(missing, " or "))
	}
	return work.result, err
}

func heldEvents(topics kafka.Topics, topic string) bool {
	return topic == topics.Events() || !topics.Own(topic)
}

func (s *settlement) close(letter *kgo.Record) {
	s.trackers[letter.Partition].Done(letter.Offset)
	s.result.Settled++
}

func (s *settlement) publish(ctx context.Context, letter *kgo.Record, from Letter) error {
	headers := letter.Headers
	for i, header := range letter.Headers {
		if header.Key == kafka.HeaderReason {
			headers = letter.Headers[:i] // the last of them begins what the stage added
		}
	}
	r := &kgo.Record{Topic: s.settings.Topics().Events(), Key: letter.Key, Value: letter.Value, Headers: headers}
	if from.Topic != r.Topic {
		r.Headers = append(slices.Clip(headers), kgo.RecordHeader{Key: kafka.HeaderSource, Value: []byte(from.Topic)})
	}
	kafka.SetOrigin(r, endpoint.Position{Topic: from.Topic, Partition: from.Partition, Offset: from.Offset, Timestamp: from.At})
	s.copies[r], s.queue, s.bytes = letter, append(s.queue, r), s.bytes+len(r.Value)
	if len(s.queue) < flushEvery && s.bytes < 8<<20 {
		return nil
	}
	return s.flush(ctx)
}

// flush closes a letter only once Kafka has its copy.
func (s *settlement) flush(ctx context.Context) error {
	var failure error
	for _, sent := range s.client.ProduceSync(ctx, s.queue...) {
		switch {
		case sent.Err == nil:
			s.close(s.copies[sent.Record])
		case errors.Is(sent.Err, kerr.MessageTooLarge):
			s.result.Unsendable++
		default:
			failure = fmt.Errorf("write to topic %s: %w", sent.Record.Topic, sent.Err)
		}
	}
	clear(s.copies)
	s.queue, s.bytes = nil, 0
	return cmp.Or(s.commit(ctx), failure)
}

func (s *settlement) commit(ctx context.Context) error {
	if s.result.Settled == 0 {
		return nil
	}
	topics, commits, scattered := s.settings.Topics(), kadm.Offsets{}, false
	for partition, tracker := range s.trackers {
		offset, metadata, whole := tracker.Commit()
		scattered = scattered || !whole
		if offset >= 0 {
			commits.Add(kadm.Offset{Topic: topics.Dead(), Partition: partition, At: offset, LeaderEpoch: -1, Metadata: metadata})
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), adminPatience)
	defer cancel()
	if err := kadm.NewClient(s.client).CommitAllOffsets(ctx, topics.Group(group), commits); err != nil {
		return fmt.Errorf("record which dead letters were handled, so they are still listed: %w", err)
	}
	if err := Preserve(ctx, s.client, topics); err != nil {
		return err
	}
	if scattered {
		return errors.New("too many older dead letters lie between these to record them all as handled, so some are still listed: requeue or discard the older ones")
	}
	return nil
}
