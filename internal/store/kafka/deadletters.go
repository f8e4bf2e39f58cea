package kafka

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

// The headers added to a dead letter, after the record's own.
const (
	HeaderReason    = "hookflume-reason"
	HeaderTopic     = "hookflume-topic"
	HeaderPartition = "hookflume-partition"
	HeaderOffset    = "hookflume-offset"
)

// HeaderSource is on a requeued letter that came from another topic than events. It names that topic, whose mapping applies.
const HeaderSource = "hookflume-source"

// DeadLetters makes, counts and logs a stage's dead letters.
type DeadLetters struct {
	topics Topics
	count  prometheus.Counter
	log    zerolog.Logger
}

// NewDeadLetters registers the stage's count of them.
func NewDeadLetters(topics Topics, mon *monitor.Monitor) *DeadLetters {
	return &DeadLetters{
		topics: topics,
		count: mon.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_dead_letters_total", Help: "Records that could not be used and went to the dead-letter topic.",
		}),
		log: mon.Log.Sample(&zerolog.BurstSampler{Burst: 10, Period: time.Second}),
	}
}

// For keeps a record that cannot be used, with its position and the reason. A record too large for the topic
// is left where it is, and the dead letter only points to it.
func (d *DeadLetters) For(r *kgo.Record, reason string) *kgo.Record {
	const maxReason = 2000
	if len(reason) > maxReason {
		reason = strings.ToValidUTF8(reason[:maxReason], "") + "…"
	}
	d.count.Inc()
	d.log.Warn().Stringer("partition", Partition{r.Topic, r.Partition}).Int64("offset", r.Offset).Str("reason", reason).Msg("dead letter")
	dead := &kgo.Record{Topic: d.topics.Dead(), Key: r.Key, Value: r.Value, Headers: slices.Clone(r.Headers)}
	size := len(r.Key) + len(r.Value)
	for _, header := range r.Headers {
		size += len(header.Key) + len(header.Value) + 10
	}
	if size > d.topics.BatchBytes(dead.Topic)-4*maxReason {
		dead = &kgo.Record{Topic: d.topics.Dead()}
		reason += " (at " + strconv.Itoa(size) + " bytes it is too large to copy here: read it at its position)"
	}
	dead.Headers = append(dead.Headers,
		kgo.RecordHeader{Key: HeaderReason, Value: []byte(reason)},
		kgo.RecordHeader{Key: HeaderTopic, Value: []byte(r.Topic)},
		kgo.RecordHeader{Key: HeaderPartition, Value: strconv.AppendInt(nil, int64(r.Partition), 10)},
		kgo.RecordHeader{Key: HeaderOffset, Value: strconv.AppendInt(nil, r.Offset, 10)},
	)
	return dead
}
