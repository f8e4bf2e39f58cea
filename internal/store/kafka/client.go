package kafka

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/plugin/kprom"

	"github.com/hookflume/hookflume/internal/store/monitor"
)

const (
	dialTimeout    = 5 * time.Second
	metadataMaxAge = 10 * time.Second
)

// NewClient connects lazily. As a producer it sends at once, waits for all replicas, holds at most 16 MiB and never
// gives up on a record that Kafka may yet take; extra options override any of that.
func NewClient(s Settings, extra ...kgo.Opt) (*kgo.Client, error) {
	opts, err := s.connection()
	if err != nil {
		return nil, err
	}
	limits := []kgo.Opt{kgo.ProducerBatchMaxBytesFn(func(topic string) int32 { return int32(s.Topics().BatchBytes(topic)) })}
	if s.KafkaMaxRequestBytes > 0 {
		// The cluster's own limit outranks any that a caller prefers.
		extra = slices.Concat(extra, limits, []kgo.Opt{kgo.BrokerMaxWriteBytes(int32(s.KafkaMaxRequestBytes))})
	}
	client, err := kgo.NewClient(slices.Concat(opts, limits, []kgo.Opt{
		kgo.ClientID("hookflume"),
		kgo.DialTimeout(dialTimeout),
		// These two decide how soon work resumes once a broker is back or a leader has moved.
		kgo.MetadataMinAge(250 * time.Millisecond),
		kgo.RetryBackoffFn(func(tries int) time.Duration { return min(time.Duration(tries)*100*time.Millisecond, time.Second) }),
		kgo.MetadataMaxAge(metadataMaxAge),

		kgo.ProducerLinger(0),
		kgo.ProducerBatchCompression(s.compression()),
		kgo.MaxBufferedBytes(16 << 20),
		kgo.MaxBufferedRecords(50_000),
		kgo.UnknownTopicRetries(-1),
	}, extra)...)
	if err != nil {
		return nil, fmt.Errorf("check the Kafka settings: %w", err)
	}
	return client, nil
}

// NewStageClient is NewClient with metrics and logs. The role tells a stage's clients apart.
func NewStageClient(s Settings, mon *monitor.Monitor, role string, extra ...kgo.Opt) (*kgo.Client, error) {
	metrics := kprom.NewMetrics("hookflume", kprom.Subsystem("kafka"),
		kprom.Registerer(prometheus.WrapRegistererWith(prometheus.Labels{"client": role}, mon.Registerer)))
	log := mon.Log.With().Str("client", role).Logger().Sample(&zerolog.BurstSampler{Burst: 3, Period: 10 * time.Second})
	return NewClient(s, append([]kgo.Opt{
		kgo.ClientID("hookflume-" + mon.Name),
		// Otherwise a broker that dies just as it accepts a connection is taken for a wrong setting, and writes fail.
		kgo.AlwaysRetryEOF(),
		kgo.WithHooks(metrics),
		kgo.WithLogger(clientLog{log}),
	}, extra...)...)
}

// Linger is how long a Lingering client may hold a record back.
const Linger = 150 * time.Millisecond

// Lingering gathers records into fewer, larger requests, since a broker's cost is mostly per request. It is for
// outcomes, which no receiver waits for, and for a writer that calls SendNow.
func Lingering() kgo.Opt { return kgo.ProducerLinger(Linger) }

// SendNow ends a lingering client's wait, and does not wait for Kafka's answer.
func SendNow(ctx context.Context, client *kgo.Client) {
	ended, cancel := context.WithCancel(ctx)
	cancel()
	_ = client.Flush(ended) // each record's failure goes to its promise
}

// clientLog passes on the client's warnings.
type clientLog struct{ log zerolog.Logger }

func (clientLog) Level() kgo.LogLevel { return kgo.LogLevelWarn }

func (l clientLog) Log(_ kgo.LogLevel, message string, pairs ...any) {
	l.log.Warn().Fields(pairs).Msg(message)
}
