package servers_test

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestApacheKafka(t *testing.T) {
	t.Parallel()
	testenv.NeedApacheKafka(t)
	kafka := started(t, servers.StartKafka, servers.Options{Kafka: servers.KafkaApache, TLS: true})

	t.Run("transactions and groups", func(t *testing.T) {
		createTopic(t, kafka.Brokers())
		client := connectKafka(t, kafka.Brokers(), kgo.TransactionalID("writer"))
		for _, end := range []kgo.TransactionEndTry{kgo.TryAbort, kgo.TryCommit} {
			check(t, client.BeginTransaction())
			produce(t, client, fmt.Sprint("committed=", end))
			check(t, client.EndTransaction(bounded(t), end))
		}
		wantRecords(t, kafka.Brokers(), []string{"committed=true"}, kgo.ConsumerGroup("readers"))
	})

	secure := kafka.Secure()
	ca, err := os.ReadFile(secure.CAFile)
	check(t, err)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	certificate, err := tls.LoadX509KeyPair(secure.CertFile, secure.KeyFile)
	check(t, err)
	withTLS := kgo.DialTLSConfig(&tls.Config{RootCAs: roots})
	withCertificate := kgo.DialTLSConfig(&tls.Config{RootCAs: roots, Certificates: []tls.Certificate{certificate}})
	user := scram.Auth{User: secure.User, Pass: secure.Password}
	for name, c := range map[string]struct {
		brokers []string
		opts    []kgo.Opt
		refused bool
	}{
		"TLS":                    {brokers: secure.TLSBrokers, opts: []kgo.Opt{withTLS}},
		"mutual TLS":             {brokers: secure.MutualTLSBrokers, opts: []kgo.Opt{withCertificate}},
		"no client certificate":  {brokers: secure.MutualTLSBrokers, opts: []kgo.Opt{withTLS}, refused: true},
		"PLAIN":                  {brokers: secure.SASLBrokers, opts: []kgo.Opt{kgo.SASL(plain.Auth{User: user.User, Pass: user.Pass}.AsMechanism())}},
		"wrong password":         {brokers: secure.SASLBrokers, opts: []kgo.Opt{kgo.SASL(plain.Auth{User: user.User, Pass: "wrong"}.AsMechanism())}, refused: true},
		"SCRAM-SHA-256":          {brokers: secure.SASLBrokers, opts: []kgo.Opt{kgo.SASL(user.AsSha256Mechanism())}},
		"SCRAM-SHA-512 over TLS": {brokers: secure.SASLTLSBrokers, opts: []kgo.Opt{withTLS, kgo.SASL(user.AsSha512Mechanism())}},
	} {
		t.Run(name, func(t *testing.T) {
			if err := connectKafka(t, c.brokers, c.opts...).Ping(bounded(t)); (err != nil) != c.refused {
				t.Fatalf("got the error %v; want a refusal: %t", err, c.refused)
			}
		})
	}
}

func TestClusterSurvivesLosingAnyBroker(t *testing.T) {
	if os.Getenv("HOOKFLUME_TEST_LONG") == "" {
		t.Skip("takes about a minute; set HOOKFLUME_TEST_LONG=1")
	}
	testenv.NeedApacheKafka(t)
	kafka := started(t, servers.StartKafka, servers.Options{Kafka: servers.KafkaApache, Brokers: 3})
	createTopic(t, kafka.Brokers())
	client := connectKafka(t, kafka.Brokers())
	var written []string
	for id, node := range kafka.Nodes() {
		node.Kill()
		written = append(written, fmt.Sprint("without ", id))
		produce(t, client, written[id])
		wantRecords(t, kafka.Brokers(), written)
		check(t, node.Restart(t.Context()))
	}
}
