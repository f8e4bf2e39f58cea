package kafka

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

// The largest batch on each topic. Dead letters hold whatever a producer managed to write elsewhere.
const (
	MaxBatchBytes     = 1<<20 - 4096
	MaxDeadBatchBytes = 8 << 20
)

// Topics names the topics and consumer groups of one installation.
type Topics struct {
	prefix string
	// maxRequest is 0 if the cluster has no limit that matters.
	maxRequest int
}

// BatchBytes is the size of the largest batch that is written to a topic.
func (t Topics) BatchBytes(topic string) int {
	size := MaxBatchBytes
	if topic == t.Dead() {
		size = MaxDeadBatchBytes
	}
	if t.maxRequest > 0 {
		const requestOverhead = 1024
		size = min(size, t.maxRequest-requestOverhead)
	}
	return size
}

// Fixed lists the topics that every installation has, whatever its tiers.
func (t Topics) Fixed() []string {
	return []string{t.Events(), t.Deliveries(), t.Requeued(), t.Load(), t.Outcomes(), t.Dead(), t.Positions()}
}

// Events is where producers write, keyed by tenant.
func (t Topics) Events() string { return t.prefix + ".events" }

// Deliveries is keyed by the text of the endpoint's ID.
func (t Topics) Deliveries() string { return t.prefix + ".deliveries" }

// Requeued holds deliveries that are being sent again in bulk, until fanout gives them their tenant's turn. It is keyed
// like Deliveries.
func (t Topics) Requeued() string { return t.prefix + ".requeued" }

// Load has one partition, in which deliverers say how much waits for them.
func (t Topics) Load() string { return t.prefix + ".load" }

// Outcomes feeds history. Its records have no key and no order.
func (t Topics) Outcomes() string { return t.prefix + ".outcomes" }

// Dead holds the records that were not events.
func (t Topics) Dead() string { return t.prefix + ".dead" }

// Positions is compacted, and holds a copy of each group's commits.
func (t Topics) Positions() string { return t.prefix + ".positions" }

// Retries lists the topics of the tiers.
func (t Topics) Retries(tiers tier.Tiers) (names []string) {
	for _, of := range tiers.Distinct() {
		names = append(names, t.Retry(of))
	}
	return names
}

// Retry is the topic of a tier, keyed like Deliveries.
func (t Topics) Retry(of tier.Tier) string { return t.prefix + ".retry." + of.Name }

// RetryPattern matches the topic of any tier, whether or not it is in today's settings.
func (t Topics) RetryPattern() string {
	return "^" + regexp.QuoteMeta(t.prefix+".retry.") + `([0-9.]+(ns|us|ms|s|m|h))+$`
}

// Tier is the inverse of Retry.
func (t Topics) Tier(topic string) (tier.Tier, bool) {
	name, found := strings.CutPrefix(topic, t.prefix+".retry.")
	parsed, err := tier.Parse(name)
	return parsed, found && err == nil
}

// Group is the consumer group of a stage.
func (t Topics) Group(stage string) string { return t.prefix + "." + stage }

// SourceSettings must be the same on ingest and fanout.
type SourceSettings struct {
	SourceTopics []string `help:"Existing topics that fanout reads events from, besides the events topic. Set it on ingest too."`
}

// Sources lists every topic that holds events.
func (s SourceSettings) Sources(t Topics) []string {
	return slices.Compact(slices.Sorted(slices.Values(append([]string{t.Events()}, s.SourceTopics...))))
}

// Reads lists every topic that fanout consumes.
func (s SourceSettings) Reads(t Topics) []string { return append(s.Sources(t), t.Requeued()) }

var errNoTopic = errors.New("run `hookflume migrate` with this program's settings, or create it if it is a source topic")

// RequireTopics waits for Kafka, and fails with the remedy if a topic is missing or the cluster refuses our credentials.
func RequireTopics(ctx context.Context, mon *monitor.Monitor, client *kgo.Client, topics ...string) error {
	return reach(ctx, mon, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		details, err := kadm.NewClient(client).ListTopics(ctx, topics...)
		if err != nil {
			return err
		}
		for _, topic := range topics {
			if detail, ok := details[topic]; !ok || errors.Is(detail.Err, kerr.UnknownTopicOrPartition) {
				return monitor.Permanent(fmt.Errorf("topic %s does not exist: %w", topic, errNoTopic))
			}
		}
		return nil
	})
}

// reach is for a stage that is starting: it rides out an outage, but not a refusal.
func reach(ctx context.Context, mon *monitor.Monitor, ask func(context.Context) error) error {
	return mon.Retry(ctx, monitor.Kafka, "reach Kafka", func(ctx context.Context) error {
		err := ask(ctx)
		if Refused(err) {
			return monitor.Permanent(fmt.Errorf("access to Kafka was refused; check the --kafka-* settings and the ACLs: %w", err))
		}
		return err
	})
}

// Refused reports whether Kafka turned down our credentials or their rights, or we its certificate.
func Refused(err error) bool {
	return errors.As(err, new(*kadm.AuthError)) || errors.Is(err, kerr.SaslAuthenticationFailed) ||
		errors.Is(err, kerr.UnsupportedSaslMechanism) || errors.Is(err, ErrIssuerRefused) || monitor.Untrusted(err)
}

// RequireTiers is RequireTopics for the tiers. It also refuses a topic that could drop a retry before it is due.
func RequireTiers(ctx context.Context, mon *monitor.Monitor, client *kgo.Client, topics Topics, tiers tier.Tiers) error {
	names := topics.Retries(tiers)
	if err := RequireTopics(ctx, mon, client, names...); err != nil {
		return err
	}
	retentions, err := Retentions(ctx, client, names...)
	if err != nil {
		mon.Log.Warn().Err(err).Msg("cannot check the retention of the retry topics")
		return nil
	}
	for topic, retention := range retentions {
		if t, _ := topics.Tier(topic); retention >= 0 && retention <= t.Delay {
			return fmt.Errorf("topic %s keeps records for %s, but they wait there for %s: run `hookflume migrate` to raise its retention.ms",
				topic, retention, t.Name)
		}
	}
	return nil
}

// Retentions reads how long each topic keeps records. Negative is for ever.
func Retentions(ctx context.Context, client *kgo.Client, topics ...string) (map[string]time.Duration, error) {
	described, err := kadm.NewClient(client).DescribeTopicConfigs(ctx, topics...)
	if err != nil {
		return nil, err
	}
	retentions := map[string]time.Duration{}
	for _, topic := range described {
		if topic.Err != nil {
			return nil, fmt.Errorf("topic %s: %w", topic.Name, topic.Err)
		}
		for _, config := range topic.Configs {
			if config.Key != "retention.ms" {
				continue
			}
			if retentions[topic.Name], err = time.ParseDuration(config.MaybeValue() + "ms"); err != nil {
				retentions[topic.Name] = -1 // more than a Duration holds
			}
		}
	}
	return retentions, nil
}

// Partition is one partition of one topic.
type Partition struct {
	Topic  string
	Number int32
}

func (p Partition) String() string { return p.Topic + "/" + strconv.Itoa(int(p.Number)) }
