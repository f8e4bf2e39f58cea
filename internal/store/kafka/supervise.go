package kafka

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

const (
	// watchInterval is how soon a stage learns that a topic has been deleted or created again.
	watchInterval = 2 * time.Second
	// lookPatience bounds one question about topics, so that the next one can go to another broker.
	lookPatience = 3 * time.Second
)

// Supervise runs a stage, and stops it and runs it again whenever one of its topics has been deleted and created again.
// The topics are those that every installation has, and the others given.
//
// A client refuses the new topic until it is purged. Purging is not enough: the stage's offsets, and what it holds in
// memory, belong to the old topic, and a purged producer reuses sequence numbers, which a broker may drop as duplicates.
func Supervise(ctx context.Context, s Settings, mon *monitor.Monitor, others []string, stage func(context.Context) error) error {
	client, err := NewClient(s, kgo.ClientID("hookflume-"+mon.Name))
	if err != nil {
		return err
	}
	defer client.Close()
	w := &watch{
		client: client, topics: append(s.Topics().Fixed(), others...),
		log: mon.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: 10 * time.Second}),
	}
	restarts := mon.Metrics.NewCounter(prometheus.CounterOpts{
		Name: "hookflume_topic_restarts_total", Help: "Times that this instance started over because a topic had been deleted and created again.",
	})
	reset := mon.Mark()
	for restarted := false; ; reset() {
		if err := reach(ctx, mon, w.begin); err != nil {
			return err
		}
		recreated, err := w.during(ctx, stage)
		switch {
		case ctx.Err() != nil:
			return err
		case len(recreated) > 0 || errors.Is(err, kerr.UnknownTopicID):
			restarted = true
			restarts.Inc()
			mon.Log.Error().Err(err).Strs("topics", recreated).
				Msg("a topic was deleted and created again, and the records in it are lost; starting over with the new one")
		case restarted && errors.Is(err, errNoTopic):
			w.log.Error().Err(err).Msg("waiting for a topic")
			monitor.Sleep(ctx, watchInterval)
		default:
			return err
		}
	}
}

type watch struct {
	client *kgo.Client
	topics []string
	log    zerolog.Logger
	// known has the first ID seen of each topic, since the stage last started.
	known map[string]topicID
}

func (w *watch) begin(ctx context.Context) (err error) {
	w.known, err = topicIDs(ctx, w.client, w.topics)
	return err
}

// during runs the stage until it ends by itself, or until it has to start over.
func (w *watch) during(ctx context.Context, stage func(context.Context) error) (recreated []string, err error) {
	running, stop := context.WithCancel(ctx)
	var watching sync.WaitGroup
	watching.Go(func() {
		defer stop()
		for monitor.Sleep(running, watchInterval) {
			var missing []string
			// A stage cannot start while a topic is missing, so until then it does what it still can.
			if recreated, missing = w.look(running); len(missing) > 0 {
				w.log.Error().Strs("topics", missing).Msg("a topic has been deleted: run `hookflume migrate`, or create it again if it is a source topic")
			} else if len(recreated) > 0 {
				return
			}
		}
	})
	err = stage(running)
	stop()
	if watching.Wait(); len(recreated) == 0 && err != nil {
		recreated, _ = w.look(ctx) // a write may have failed before the watch knew why
	}
	return recreated, err
}

// look finds nothing while Kafka does not answer.
func (w *watch) look(ctx context.Context) (recreated, missing []string) {
	now, err := topicIDs(ctx, w.client, w.topics)
	if err != nil {
		return nil, nil
	}
	for _, topic := range slices.Sorted(maps.Keys(w.known)) {
		if id, exists := now[topic]; !exists {
			missing = append(missing, topic)
		} else if id != w.known[topic] {
			recreated = append(recreated, topic)
		}
	}
	maps.Copy(now, w.known)
	w.known = now
	return recreated, missing
}

type topicID = [16]byte

// topicIDs leaves out the topics that do not exist or are closed to us, and all of them on brokers that have no IDs.
func topicIDs(ctx context.Context, client *kgo.Client, topics []string) (map[string]topicID, error) {
	ctx, cancel := context.WithTimeout(ctx, lookPatience)
	defer cancel()
	details, err := Describe(ctx, client, topics...)
	ids := map[string]topicID{}
	for topic, detail := range details {
		if id := topicID(detail.ID); id != (topicID{}) {
			ids[topic] = id
		}
	}
	return ids, err
}
