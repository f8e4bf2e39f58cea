package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

// Own reports whether a topic is one of this installation's.
func (t Topics) Own(topic string) bool {
	_, isTier := t.Tier(topic)
	return isTier || slices.Contains(t.Fixed(), topic)
}

// SourceRecord is a record for package source. Its headers reuse the memory of those given.
func SourceRecord(r *kgo.Record, headers []event.Header) source.Record {
	headers = headers[:0]
	for _, header := range r.Headers {
		headers = append(headers, event.Header(header))
	}
	return source.Record{Topic: r.Topic, Key: r.Key, Value: r.Value, Headers: headers}
}

// Describe gives each topic's ID or its own error. Others own a source's topic, so it may vanish or be closed to us at
// any time, and that must not hide the rest.
func Describe(ctx context.Context, client *kgo.Client, topics ...string) (kadm.TopicDetails, error) {
	details := kadm.TopicDetails{}
	if len(topics) == 0 {
		return details, nil
	}
	request := kmsg.NewPtrMetadataRequest()
	for _, topic := range topics {
		request.Topics = append(request.Topics, kmsg.MetadataRequestTopic{Topic: &topic})
	}
	response, err := request.RequestWith(ctx, client)
	if err != nil {
		return nil, fmt.Errorf("describe the topics %v: %w", topics, err)
	}
	for _, t := range response.Topics {
		if t.Topic != nil {
			details[*t.Topic] = kadm.TopicDetail{Topic: *t.Topic, ID: t.TopicID, IsInternal: t.IsInternal, Err: kerr.ErrorForCode(t.ErrorCode)}
		}
	}
	return details, nil
}

// LiveSource is a source whose topic is there to be read.
type LiveSource struct {
	TopicID uuid.UUID
	Start   source.Start
}

// LiveSources are keyed by topic.
type LiveSources map[string]LiveSource

// FindLive leaves out the sources whose topic has been deleted, or is closed to us.
func FindLive(ctx context.Context, client *kgo.Client, sources []source.Source) (LiveSources, error) {
	topics := make([]string, len(sources))
	for i, s := range sources {
		topics[i] = s.Topic
	}
	details, err := Describe(ctx, client, topics...)
	live := LiveSources{}
	for _, s := range sources {
		if d, ok := details[s.Topic]; ok && !errors.Is(d.Err, kerr.UnknownTopicOrPartition) && !errors.Is(d.Err, kerr.TopicAuthorizationFailed) {
			live[s.Topic] = LiveSource{uuid.UUID(d.ID), s.Start}
		}
	}
	return live, err
}

// First is the offset before which fanout has nothing to do in a partition. It is 0 for a topic that is not among them.
func (l LiveSources) First(p Partition) int64 {
	s := l[p.Topic]
	return s.Start.First(s.TopicID, p.Number)
}

// With lists their topics and the given ones, each once.
func (l LiveSources) With(topics []string) []string {
	topics = slices.Clone(topics)
	for topic := range l {
		topics = append(topics, topic)
	}
	slices.Sort(topics)
	return slices.Compact(topics)
}
