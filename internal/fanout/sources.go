package fanout

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/eventschema"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

const (
	// sourceInterval is how soon an idle instance learns of a new source, and topicInterval how soon any learns that a
	// source's topic has been deleted or created again.
	sourceInterval = time.Second
	topicInterval  = 2 * time.Second
)

// mapped is a source as fanout applies it.
type mapped struct {
	source.Source
	mapping                           *source.Mapping
	events, skipped, tombstones, dead prometheus.Counter
}

// count takes the result of mapping one record.
func (m *mapped) count(err error) {
	switch {
	case err == nil:
		m.events.Inc()
	case errors.Is(err, source.ErrSkipped):
		m.skipped.Inc()
	case errors.Is(err, event.ErrTombstone):
		m.tombstones.Inc()
	case !errors.Is(err, source.ErrWait):
		m.dead.Inc()
	}
}

// loadCatalogue takes in the sources, and the schemas of event types.
func (f *fanout) loadCatalogue(ctx context.Context, c *postgres.Catalogue) (err error) {
	f.schemas = map[string]*eventschema.Schema{}
	for eventType, text := range c.Schemas {
		if f.schemas[eventType], err = eventschema.Compile(text); err != nil {
			return monitor.Permanent(fmt.Errorf("the stored schema of event type %q is unusable; replace it: %w", eventType, err))
		}
	}
	return f.loadSources(ctx)
}

func (f *fanout) loadSources(ctx context.Context) error {
	stored, err := f.store.AllSources(ctx)
	if err != nil {
		return err
	}
	loaded := map[string]*mapped{}
	for _, s := range stored {
		count := func(result string) prometheus.Counter {
			return f.metrics.sourceRecords.WithLabelValues(s.Topic, result)
		}
		m := &mapped{Source: s, events: count("event"), skipped: count("skipped"), tombstones: count("tombstone"), dead: count("dead_letter")}
		if old := f.sources[s.Topic]; old != nil && old.Spec == s.Spec {
			m.mapping = old.mapping
		} else if m.mapping, err = source.Compile(s.Spec); err != nil {
			return monitor.Permanent(fmt.Errorf("the stored mapping of source %s is unusable; replace it: %w", s.Topic, err))
		}
		loaded[s.Topic] = m
	}
	for topic := range f.sources {
		if loaded[topic] == nil {
			f.metrics.sourceRecords.DeletePartialMatch(prometheus.Labels{"topic": topic})
		}
	}
	f.sources = loaded
	f.wanted.Store(&stored)
	select {
	case f.sourcesChanged <- struct{}{}:
	default:
	}
	return nil
}

// findLive asks Kafka about the sources of the latest refresh.
func (f *fanout) findLive(ctx context.Context) (live kafka.LiveSources, err error) {
	wanted := *f.wanted.Load()
	err = f.rt.Retry(ctx, monitor.Kafka, "look up the sources' topics", func(ctx context.Context) (err error) {
		live, err = kafka.FindLive(ctx, f.outcomes, wanted)
		return err
	})
	if err != nil {
		return nil, err
	}
	f.metrics.missingSources.Set(float64(len(wanted) - len(live)))
	for _, s := range wanted {
		if _, found := live[s.Topic]; !found {
			f.sourceLog.Warn().Str("topic", s.Topic).Msg("a source's topic does not exist, or is closed to this Kafka user")
		}
	}
	// A topic of the settings is read with or without a mapping.
	maps.DeleteFunc(live, func(topic string, _ kafka.LiveSource) bool { return slices.Contains(f.reads, topic) })
	return live, nil
}

// followSources keeps the consumer's topics in step with the sources until ctx ends. It runs beside Handle, because
// dropping a topic waits for a rebalance, which waits for Handle.
func (f *fanout) followSources(ctx context.Context) {
	for {
		select {
		case <-f.sourcesChanged:
		case <-time.After(topicInterval):
		case <-ctx.Done():
			return
		}
		c := f.consumer.Load()
		live, err := f.findLive(ctx)
		if c == nil || err != nil {
			continue
		}
		before := *f.subscribed.Load()
		var added, removed []string
		for topic, was := range before {
			if now, found := live[topic]; !found || now.TopicID != was.TopicID && now.TopicID != uuid.Nil && was.TopicID != uuid.Nil {
				// The client must forget a topic that was created again before it can read the new one, in the next round.
				removed = append(removed, topic)
				delete(live, topic)
			}
		}
		for topic := range live {
			if _, found := before[topic]; !found {
				added = append(added, topic)
			}
		}
		if f.subscribed.Store(&live); len(added)+len(removed) > 0 {
			f.rt.Log.Info().Strs("added", added).Strs("removed", removed).Msg("the sources have changed")
			c.Client.PurgeTopicsFromClient(removed...)
			c.Client.AddConsumeTopics(added...)
		}
	}
}

// First implements kafka.Skipper, so that a new source's old records are not even fetched.
func (f *fanout) First(p kafka.Partition) int64 { return f.subscribed.Load().First(p) }
