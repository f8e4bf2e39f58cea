// Package kafka is how the stages use Kafka: connection settings, topic names, durable writes and consumer groups.
package kafka

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"regexp"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/reload"
)

// Settings say how to reach the cluster.
type Settings struct {
	KafkaBrokers         []string `required:"" help:"Bootstrap brokers, as host:port separated by commas."`
	TopicPrefix          string   `default:"hookflume" help:"Prefix for the name of every topic and consumer group."`
	KafkaTLS             bool     `name:"kafka-tls" help:"Connect to Kafka with TLS. Any of the three files below implies it."`
	KafkaCAFile          string   `name:"kafka-ca-file" help:"PEM certificates to trust for Kafka, instead of the system's."`
	KafkaCertFile        string   `help:"PEM client certificate for mutual TLS."`
	KafkaKeyFile         string   `help:"PEM key of the client certificate."`
	KafkaSASLMechanism   string   `name:"kafka-sasl-mechanism" help:"PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER or AWS_MSK_IAM. The last implies TLS."`
	KafkaUser            string   `help:"SASL user."`
	KafkaPassword        string   `help:"SASL password."`
	OAuthSettings        `embed:""`
	KafkaCompression     string `default:"none" enum:"none,snappy,lz4,zstd" help:"Compression for the records that Hookflume writes: none, snappy, lz4 or zstd. It trades CPU for network and disk."`
	KafkaMaxRequestBytes int    `help:"Largest request to send to a broker, for a service that takes less than Apache Kafka does. Azure Event Hubs needs 1046528."`
	KafkaInstanceID      string `name:"kafka-instance-id" help:"Static group membership: an instance that restarts under the same ID takes its partitions back without a rebalance."`
}

var validPrefix = regexp.MustCompile(`^[A-Za-z0-9._-]{1,200}$`)

// Topics names the topics and groups under the prefix.
func (s Settings) Topics() Topics {
	return Topics{prefix: s.TopicPrefix, maxRequest: s.KafkaMaxRequestBytes}
}

// connection returns the options that every client has.
func (s Settings) connection() ([]kgo.Opt, error) {
	if !validPrefix.MatchString(s.TopicPrefix) {
		return nil, fmt.Errorf("--topic-prefix %q must be 1 to 200 letters, digits, dots, hyphens or underscores", s.TopicPrefix)
	}
	// The least is an event of the largest size with all that a delivery adds to it.
	if size := s.KafkaMaxRequestBytes; size != 0 && (size < 768<<10 || size > 1<<30) {
		return nil, fmt.Errorf("--kafka-max-request-bytes is %d, and must be from 786432, which fits the largest event, to 1 GiB", size)
	}
	opts := []kgo.Opt{kgo.SeedBrokers(s.KafkaBrokers...), kgo.DisableClientMetrics()}
	files := reload.Files{Flag: "--kafka", CA: s.KafkaCAFile, Cert: s.KafkaCertFile, Key: s.KafkaKeyFile}
	if s.KafkaTLS || files.CA+files.Cert+files.Key != "" || strings.EqualFold(s.KafkaSASLMechanism, iamMechanism) {
		secure, err := files.Open()
		if err != nil {
			return nil, err
		}
		opts = append(opts, kgo.Dialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: dialTimeout}, Config: secure.Config()}
			return dialer.DialContext(ctx, network, address)
		}))
	}
	login, err := s.login()
	if login != nil {
		opts = append(opts, kgo.SASL(login))
	}
	return opts, err
}

func (s Settings) compression() kgo.CompressionCodec {
	switch s.KafkaCompression {
	case "snappy":
		return kgo.SnappyCompression()
	case "lz4":
		return kgo.Lz4Compression()
	case "zstd":
		return kgo.ZstdCompression()
	default:
		return kgo.NoCompression()
	}
}
