package manage

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"slices"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

var validTopic = regexp.MustCompile(`^[A-Za-z0-9._-]{1,249}$`)

// Sources lists the topics that have a mapping.
func (s *Service) Sources(ctx context.Context, r PageRequest) (Page[source.Source], error) {
	page, err := s.parts.Store.Sources(ctx, bounded(r))
	return page, s.failed(monitor.Postgres, "source", err)
}

// Source reads one.
func (s *Service) Source(ctx context.Context, topic string) (source.Source, error) {
	if !validTopic.MatchString(topic) {
		return source.Source{}, NotFound("source")
	}
	found, err := s.parts.Store.Source(ctx, topic)
	return found, s.failed(monitor.Postgres, "source", err)
}

// PutSource makes a topic a source from where it ends now, or replaces its mapping for the records not yet read.
func (s *Service) PutSource(ctx context.Context, topic string, spec source.Spec) (source.Source, error) {
	spec.Format = cmp.Or(spec.Format, source.Auto)
	if _, err := s.compileMapping(spec); err != nil {
		return source.Source{}, err
	}
	detail, err := s.describeTopic(ctx, topic)
	if err != nil {
		return source.Source{}, err
	}
	put := source.Source{Topic: topic, Spec: spec, Start: source.Start{TopicID: [16]byte(detail.ID)}}
	// Fanout is reading a topic of the settings already, and must not skip what it has yet to reach.
	if !slices.Contains(s.parts.Sources, topic) {
		asking, cancel := context.WithTimeout(ctx, kafkaTimeout)
		defer cancel()
		ends, err := listOffsets(asking, kadm.NewClient(s.parts.Kafka).ListEndOffsets, []string{topic})
		if err != nil {
			return source.Source{}, s.failed(monitor.Kafka, "topic", err)
		}
		put.Start.Offsets = inPartitionOrder(ends[topic])
	}
	stored, err := s.parts.Store.PutSource(ctx, put)
	if errors.Is(err, postgres.ErrTooManySources) {
		return stored, Invalid("topic", "there are %d sources already, which is the limit; delete one first", postgres.MaxSources)
	}
	return stored, s.failed(monitor.Postgres, "source", err)
}

// DeleteSource stops reading a topic. The events already read from it are still delivered.
func (s *Service) DeleteSource(ctx context.Context, topic string) error {
	if !validTopic.MatchString(topic) {
		return NotFound("source")
	}
	return s.failed(monitor.Postgres, "source", s.parts.Store.DeleteSource(ctx, topic))
}

// Topics lists, in order, the topics that could be sources.
func (s *Service) Topics(ctx context.Context) ([]string, error) {
	details, err := kadm.NewClient(s.parts.Kafka).ListTopics(ctx)
	return slices.DeleteFunc(details.Names(), s.parts.Topics.Own), s.failed(monitor.Kafka, "topic", err)
}

// liveSources asks Postgres each time, since another instance may have added one a moment ago.
func (s *Service) liveSources(ctx context.Context) (kafka.LiveSources, error) {
	sources, err := s.parts.Store.AllSources(ctx)
	if err != nil {
		return nil, s.failed(monitor.Postgres, "source", err)
	}
	ctx, cancel := context.WithTimeout(ctx, kafkaTimeout)
	defer cancel()
	live, err := kafka.FindLive(ctx, s.parts.Kafka, sources)
	return live, s.failed(monitor.Kafka, "topic", err)
}

func (s *Service) compileMapping(spec source.Spec) (*source.Mapping, error) {
	mapping, err := source.Compile(spec)
	if fault, ok := errors.AsType[*source.FieldError](err); ok {
		return nil, Invalid(fault.Field, "%v", fault)
	}
	if (spec.Format == source.Avro || spec.Format == source.Protobuf) && s.parts.Registry == nil {
		return nil, Invalid("format", "format is %s, which needs a schema registry: set --schema-registry-url on ingest and fanout", spec.Format)
	}
	return mapping, nil
}

// describeTopic refuses a topic that cannot be a source.
func (s *Service) describeTopic(ctx context.Context, topic string) (kadm.TopicDetail, error) {
	switch {
	case !validTopic.MatchString(topic) || topic == "." || topic == "..":
		return kadm.TopicDetail{}, Invalid("topic", "topic must be 1 to 249 letters, digits, dots, hyphens or underscores")
	case s.parts.Topics.Own(topic):
		return kadm.TopicDetail{}, Invalid("topic", "topic %s is one of Hookflume's own, and cannot be a source", topic)
	}
	ctx, cancel := context.WithTimeout(ctx, kafkaTimeout)
	defer cancel()
	details, err := kafka.Describe(ctx, s.parts.Kafka, topic)
	switch detail := details[topic]; {
	case err != nil:
		return detail, s.failed(monitor.Kafka, "topic", err)
	case errors.Is(detail.Err, kerr.TopicAuthorizationFailed):
		return detail, Invalid("topic", "topic %s is closed to Hookflume's Kafka user; grant it Describe and Read", topic)
	case errors.Is(detail.Err, kerr.UnknownTopicOrPartition):
		return detail, Invalid("topic", "topic %s does not exist in the Kafka that Hookflume uses", topic)
	case detail.IsInternal:
		return detail, Invalid("topic", "topic %s is internal to Kafka, and cannot be a source", topic)
	default:
		return detail, s.failed(monitor.Kafka, "topic", detail.Err)
	}
}

func inPartitionOrder(listed map[int32]kadm.ListedOffset) []int64 {
	offsets := make([]int64, len(listed))
	for partition := range offsets {
		offsets[partition] = listed[int32(partition)].Offset
	}
	return offsets
}
