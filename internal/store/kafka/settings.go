// Package kafka is how the stages use Kafka: connection settings, topic names, durable writes and consumer groups.
package kafka

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"regexp"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"
)

// Settings say how to reach the cluster.
type Settings struct {
	KafkaBrokers         []string `required:"" help:"Bootstrap brokers, as host:port separated by commas."`
	TopicPrefix          string   `default:"hookflume" help:"Prefix for the name of every topic and consumer group."`
	KafkaTLS             bool     `name:"kafka-tls" help:"Connect to Kafka with TLS. Any of the three files below implies it."`
	KafkaCAFile          string   `name:"kafka-ca-file" help:"PEM certificates to trust for Kafka, instead of the system's."`
	KafkaCertFile        string   `help:"PEM client certificate for mutual TLS."`
	KafkaKeyFile         string   `help:"PEM key of the client certificate."`
	KafkaSASLMechanism   string   `name:"kafka-sasl-mechanism" help:"PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512."`
	KafkaUser            string   `help:"SASL user."`
	KafkaPassword        string   `help:"SASL password."`
	KafkaCompression     string   `default:"none" enum:"none,snappy,lz4,zstd" help:"Compression for the records that Hookflume writes: none, snappy, lz4 or zstd. It trades CPU for network and disk."`
	KafkaMaxRequestBytes int      `help:"Largest request to send to a broker, for a service that takes less than Apache Kafka does. Azure Event Hubs needs 1046528."`
	KafkaInstanceID      string   `name:"kafka-instance-id" help:"Static group membership: an instance that restarts under the same ID takes its partitions back without a rebalance."`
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
	if s.KafkaTLS || s.KafkaCAFile != "" || s.KafkaCertFile != "" || s.KafkaKeyFile != "" {
		config, err := s.tlsConfig()
		if err != nil {
			return nil, err
		}
		opts = append(opts, kgo.DialTLSConfig(config))
	}
	switch s.KafkaSASLMechanism {
	case "":
		if s.KafkaUser != "" {
			return nil, errors.New("--kafka-user needs --kafka-sasl-mechanism: PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512")
		}
	case "PLAIN", "plain":
		opts = append(opts, kgo.SASL(plain.Auth{User: s.KafkaUser, Pass: s.KafkaPassword}.AsMechanism()))
	case "SCRAM-SHA-256", "scram-sha-256":
		opts = append(opts, kgo.SASL(scram.Auth{User: s.KafkaUser, Pass: s.KafkaPassword}.AsSha256Mechanism()))
	case "SCRAM-SHA-512", "scram-sha-512":
		opts = append(opts, kgo.SASL(scram.Auth{User: s.KafkaUser, Pass: s.KafkaPassword}.AsSha512Mechanism()))
	default:
		return nil, fmt.Errorf("--kafka-sasl-mechanism %q is not PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512", s.KafkaSASLMechanism)
	}
	return opts, nil
}

func (s Settings) tlsConfig() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if s.KafkaCAFile != "" {
		pem, err := os.ReadFile(s.KafkaCAFile)
		if err != nil {
			return nil, fmt.Errorf("--kafka-ca-file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--kafka-ca-file: %s holds no PEM certificate", s.KafkaCAFile)
		}
	}
	if s.KafkaCertFile != "" || s.KafkaKeyFile != "" {
		pair, err := tls.LoadX509KeyPair(s.KafkaCertFile, s.KafkaKeyFile)
		if err != nil {
			return nil, fmt.Errorf("--kafka-cert-file and --kafka-key-file: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return config, nil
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
