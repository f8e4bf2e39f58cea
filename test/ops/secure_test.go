package ops_test

import (
	"crypto/tls"
	"encoding/pem"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/doctor"
)

func TestSecuredServers(t *testing.T) {
	t.Parallel()
	testenv.NeedApacheKafka(t)
	tokens := newIssuer(t)
	options := servers.Options{Dir: t.TempDir(), Kafka: servers.KafkaApache, TLS: true}
	broker, err := servers.StartKafkaWithIssuer(t.Context(), options, tokens.keySet)
	must(t, err)
	t.Cleanup(broker.Kill)
	database, err := servers.StartPostgres(t.Context(), options)
	must(t, err)
	t.Cleanup(func() { must(t, database.Close()) })

	// The receiver's certificate comes from an authority that no server here uses.
	r := newReceiver(t, failsOnce)
	r.StartTLS()
	otherCA := certificateFile(t, r)

	secure := broker.Secure()
	on := func(brokers []string, others ...daemon.Variables) daemon.Variables {
		return daemon.Variables{"HOOKFLUME_KAFKA_BROKERS": strings.Join(brokers, ",")}.With(others...)
	}
	trusting := daemon.Variables{"HOOKFLUME_KAFKA_CA_FILE": secure.CAFile}
	as := func(mechanism, password string) daemon.Variables {
		return daemon.Variables{"HOOKFLUME_KAFKA_SASL_MECHANISM": mechanism, "HOOKFLUME_KAFKA_USER": secure.User, "HOOKFLUME_KAFKA_PASSWORD": password}
	}
	base := stack.Fresh(nil, database.TLSURL(), testenv.ClickHouse(t)).With(daemon.Variables{
		"HOOKFLUME_PARTITIONS": "1", "HOOKFLUME_RETRY_TIERS": "200ms", "HOOKFLUME_EGRESS_CA_FILE": otherCA,
	})
	scram := base.With(on(secure.SASLTLSBrokers, trusting, as("SCRAM-SHA-512", secure.Password)))
	must(t, stack.Migrate(t.Context(), scram))

	t.Run("each stage signs in its own way", func(t *testing.T) {
		in := &stacktest.Installation{Admin: apiclient.Client{Key: base["HOOKFLUME_ADMIN_KEY"]}}
		for stage, way := range map[string]daemon.Variables{
			"ingest":    on(secure.TLSBrokers, trusting),
			"fanout":    on(secure.MutualTLSBrokers, trusting, daemon.Variables{"HOOKFLUME_KAFKA_CERT_FILE": secure.CertFile, "HOOKFLUME_KAFKA_KEY_FILE": secure.KeyFile}),
			"deliverer": on(secure.SASLTLSBrokers, trusting, as("SCRAM-SHA-512", secure.Password)),
			"retrier":   on(secure.SASLBrokers, as("SCRAM-SHA-256", secure.Password)),
			"recorder":  on(secure.SASLTLSBrokers, trusting, as("PLAIN", secure.Password)),
		} {
			in.Variables = base.With(way)
			in.Run(t, stage)
		}
		subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
		_, err := in.Admin.Publish(t.Context(), eventNamed("secured"))
		must(t, err)
		r.await(t, "secured", 2)
		awaitHistory(t, scram, "SELECT count() = 2 FROM attempts")

		var connections, encrypted int
		must(t, storeOf(t, scram).Pool().QueryRow(t.Context(), `SELECT count(*), count(*) FILTER (WHERE ssl)
			FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE backend_type = 'client backend'`).Scan(&connections, &encrypted))
		if connections < 4 || encrypted != connections {
			t.Errorf("%d of %d connections to Postgres use TLS; want all, and one for each of three stages and this test", encrypted, connections)
		}
	})

	t.Run("OAuth with the least ACLs", func(t *testing.T) { testOAuthAndACLs(t, broker, tokens) })
	t.Run("rotated certificates", func(t *testing.T) { testRotatedCertificates(t, base, secure) })
	t.Run("doctor", func(t *testing.T) {
		diagnoses(t, scram.With(as("SCRAM-SHA-512", "not-the-password")), doctor.Fault, "--kafka-password")
		diagnoses(t, scram.With(daemon.Variables{"HOOKFLUME_KAFKA_CA_FILE": otherCA}), doctor.Fault, "authority in --kafka-ca-file")
		diagnoses(t, scram.With(on(secure.TLSBrokers)), doctor.Fault, "leave it out if the listener has no SASL")
		diagnoses(t, base.With(on(secure.SASLBrokers)), doctor.Fault, "--kafka-sasl-mechanism")
	})

	untrustedPostgres, err := url.Parse(database.TLSURL())
	must(t, err)
	query := untrustedPostgres.Query()
	query.Set("sslrootcert", otherCA)
	untrustedPostgres.RawQuery = query.Encode()
	for name, c := range map[string]struct {
		change daemon.Variables
		want   []string
	}{
		"wrong SCRAM password": {as("SCRAM-SHA-512", "not-the-password"), []string{"Kafka was refused", "--kafka-"}},
		"wrong PLAIN password": {as("PLAIN", "not-the-password"), []string{"Kafka was refused", "--kafka-"}},
		"untrusted broker":     {daemon.Variables{"HOOKFLUME_KAFKA_CA_FILE": otherCA}, []string{"unknown authority", "--kafka-"}},
		"untrusted Postgres":   {daemon.Variables{"HOOKFLUME_POSTGRES_URL": untrustedPostgres.String()}, []string{"unknown authority", "--postgres-url"}},
	} {
		t.Run(name, func(t *testing.T) { refuses(t, scram.With(c.change), "fanout", c.want...) })
	}

	// These look like an outage from the client's side, so the stage keeps trying, and must say why.
	for name, c := range map[string]struct {
		change daemon.Variables
		want   string
	}{
		"no client certificate": {on(secure.MutualTLSBrokers, trusting), "tls:"},
		"no TLS":                {on(secure.TLSBrokers), "TLS"},
		"no SASL":               {on(secure.SASLBrokers), "SASL"},
	} {
		t.Run(name, func(t *testing.T) {
			retrier, err := processes(t, base.With(c.change)).Launch("retrier")
			must(t, err)
			testenv.Eventually(t, "a warning that names "+c.want, func() bool {
				text, _ := logOf(t, retrier)
				return strings.Contains(text, c.want)
			})
			if _, err := retrier.Get(t.Context(), "/readyz"); err == nil {
				t.Error("the stage says that it is ready")
			}
		})
	}
}

// The local ClickHouse has no TLS of its own, so this puts it behind a listener that does.
func TestClickHouseOverTLS(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, nil)
	identity := newReceiver(t, nil)
	identity.StartTLS()
	address, err := url.Parse(in.Variables["HOOKFLUME_CLICKHOUSE_URL"])
	must(t, err)
	address.Host, address.RawQuery = terminateTLS(t, identity.TLS.Certificates, address.Host), "secure=true"
	secured := in.Variables.With(daemon.Variables{"HOOKFLUME_CLICKHOUSE_URL": address.String()})
	refuses(t, secured, "recorder", "unknown authority", "--clickhouse-url")

	start(t, processes(t, secured), "recorder", daemon.Variables{"SSL_CERT_FILE": certificateFile(t, identity)})
	in.Run(t, "fanout")
	client, _, topics := kafkaOf(t, in.Variables)
	must(t, produce(t.Context(), client, topics, "recorded"))
	awaitHistory(t, in.Variables, "SELECT count() = 1 FROM events")
}

func certificateFile(t *testing.T, r *receiver) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: r.Certificate().Raw}), 0o600))
	return path
}

// terminateTLS returns an address that leads to target through TLS.
func terminateTLS(t *testing.T, certificates []tls.Certificate, target string) string {
	t.Helper()
	listener, err := tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: certificates})
	must(t, err)
	return testenv.Forward(t, listener, func() string { return target })
}
