package manage

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

const (
	kafkaTimeout = 5 * time.Second
	// catchUpTimeout bounds the wait for each stage, and catchUpInterval is how often it is looked at.
	catchUpTimeout  = 10 * time.Second
	catchUpInterval = 50 * time.Millisecond
)

// startNow reads where the source topics end.
func (s *Service) startNow(ctx context.Context) (endpoint.Start, error) {
	start := endpoint.Start{At: time.Now().UTC()}
	live, err := s.liveSources(ctx)
	if err != nil {
		return start, err
	}
	ctx, cancel := context.WithTimeout(ctx, kafkaTimeout)
	defer cancel()
	topics := live.With(s.parts.Sources)
	ends, err := listOffsets(ctx, kadm.NewClient(s.parts.Kafka).ListEndOffsets, topics)
	var details kadm.TopicDetails
	if err == nil {
		details, err = kafka.Describe(ctx, s.parts.Kafka, topics...)
	}
	if err != nil {
		return start, s.failed(monitor.Kafka, "topic", err)
	}
	for _, topic := range topics {
		start.Topics = append(start.Topics, endpoint.TopicEnd{Topic: topic, ID: [16]byte(details[topic].ID), Offsets: inPartitionOrder(ends[topic])})
	}
	return start, nil
}

// listOffsets returns an offset for every partition of the topics, and rides out the election of a leader.
func listOffsets(ctx context.Context, list func(context.Context, ...string) (kadm.ListedOffsets, error), topics []string) (kadm.ListedOffsets, error) {
	for {
		offsets, err := list(ctx, topics...)
		if err == nil {
			err = offsets.Error()
		}
		if err == nil {
			return offsets, nil
		}
		if !monitor.Sleep(ctx, 250*time.Millisecond) {
			return nil, fmt.Errorf("list the offsets of %v: %w", topics, err)
		}
	}
}

// awaitHistory returns once history holds everything that was published, or had become of a delivery, before the
// call. Recovery decides from history what to send, so without this it would miss some events and repeat others.
func (s *Service) awaitHistory(ctx context.Context) error {
	// A deliverer holds an outcome back for this long before Kafka has it.
	written := time.Now().Add(2 * kafka.Linger)
	if err := s.parts.History.Ping(ctx); err != nil {
		return s.failed(monitor.ClickHouse, "history", err)
	}
	if err := s.awaitFanout(ctx); err != nil {
		return err
	}
	monitor.Sleep(ctx, time.Until(written))
	return s.awaitStage(ctx, "recorder", []string{s.parts.Topics.Outcomes()}, nil)
}

// awaitDeferred waits for those of the tenant's deferred events that a replay needs. History learns of an event only
// when it is expanded, and one from before the endpoint's start will not come to the endpoint by itself.
func (s *Service) awaitDeferred(ctx context.Context, tenant string, id uuid.UUID, since, until time.Time) error {
	target, err := s.activeEndpoint(ctx, tenant, id)
	if err != nil {
		return err
	}
	// Once fanout has committed an event, that event is either expanded or in Postgres.
	if err := s.awaitFanout(ctx); err != nil {
		return err
	}
	const clockSlack = time.Second
	until = kafka.Earlier(until, target.Start.At.Add(clockSlack))
	for began := time.Now(); time.Since(began) < catchUpTimeout; {
		if waiting, err := s.parts.Store.HasDeferredEvents(ctx, tenant, since, until); err != nil || !waiting {
			return s.failed(monitor.Postgres, "tenant", err)
		}
		monitor.Sleep(ctx, 4*catchUpInterval)
	}
	return Unavailable("history is not yet complete, because some of the tenant's events from that time still wait for their turn; try again later")
}

func (s *Service) awaitFanout(ctx context.Context) error {
	live, err := s.liveSources(ctx)
	if err != nil {
		return err
	}
	return s.awaitStage(ctx, "fanout", live.With(s.parts.Sources), live)
}

// awaitStage waits until the stage has committed all that its topics hold now, open transactions aside.
func (s *Service) awaitStage(ctx context.Context, stage string, topics []string, sources kafka.LiveSources) error {
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	admin := kadm.NewClient(s.parts.Kafka)
	ends, err := listOffsets(ctx, admin.ListCommittedOffsets, topics)
	var starts kadm.ListedOffsets
	if err == nil {
		starts, err = listOffsets(ctx, admin.ListStartOffsets, topics)
	}
	if err != nil {
		return s.failed(monitor.Kafka, "topic", err)
	}
	starts.Each(func(start kadm.ListedOffset) {
		start.Offset = max(start.Offset, sources.First(kafka.Partition{Topic: start.Topic, Number: start.Partition}))
		starts[start.Topic][start.Partition] = start
	})
	for {
		committed, err := admin.FetchOffsets(ctx, s.parts.Topics.Group(stage))
		if (err == nil || errors.Is(err, kerr.GroupIDNotFound)) && reached(committed, starts, ends) {
			return nil
		}
		if !monitor.Sleep(ctx, catchUpInterval) {
			return Unavailable("history is not yet complete, because the " + stage + " stage is behind or stopped; try again later")
		}
	}
}

// reached reports whether no record is left between what a group has committed and the ends.
func reached(committed kadm.OffsetResponses, starts, ends kadm.ListedOffsets) bool {
	for topic, partitions := range ends {
		for partition, end := range partitions {
			if max(committed[topic][partition].At, starts[topic][partition].Offset) < end.Offset {
				return false
			}
		}
	}
	return true
}
