package ops_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	doctorcommand "github.com/hookflume/hookflume/internal/cli/doctor"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/scratch"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/doctor"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

// findings are doctor's at one level.
func findings(t *testing.T, v daemon.Variables, level doctor.Level) []doctor.Finding {
	t.Helper()
	return slices.DeleteFunc(doctor.Examine(t.Context(), parse[doctor.Settings](t, v)), func(f doctor.Finding) bool { return f.Level != level })
}

// diagnoses waits for findings that name the cause, since a change of topics or ACLs takes a moment to show.
func diagnoses(t *testing.T, v daemon.Variables, level doctor.Level, cause string) {
	t.Helper()
	var found []doctor.Finding
	defer func() {
		if t.Failed() {
			t.Logf("the last findings: %v", found)
		}
	}()
	testenv.Eventually(t, "doctor to say "+cause, func() bool {
		found = findings(t, v, level)
		return strings.Contains(fmt.Sprint(found), cause)
	})
	if strings.Contains(fmt.Sprint(found), "not-the-password") || slices.ContainsFunc(found, func(f doctor.Finding) bool { return f.Remedy == "" }) {
		t.Errorf("want a remedy for each finding, and no password")
	}
}

func TestDoctorNamesAWrongSetting(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"})
	v := in.Variables
	registry := srfake.New()
	t.Cleanup(registry.Close)
	closedRegistry := srfake.New(srfake.WithAuth("Bearer token"))
	t.Cleanup(closedRegistry.Close)
	// Had this decided the database's master key, ingest would not start.
	sound := v.With(daemon.Variables{"HOOKFLUME_MASTER_KEY": keyring.Generate(), "HOOKFLUME_SCHEMA_REGISTRY_URL": registry.URL()})
	if found := findings(t, sound, doctor.Fault); len(found) > 0 {
		t.Fatalf("in a sound installation: %v", found)
	}
	must(t, in.Run(t, "ingest").Stop())

	notARegistry := httptest.NewServer(http.NotFoundHandler())
	t.Cleanup(notARegistry.Close)
	for _, bad := range []struct{ variable, value, cause string }{
		{"KAFKA_BROKERS", "127.0.0.1:1", "Check --kafka-brokers"},
		{"KAFKA_BROKERS", misadvertised(t), "advertised.listeners"},
		{"KAFKA_CA_FILE", "absent.pem", "--kafka-ca-file"},
		{"KAFKA_TLS", "true", "--kafka-tls"},
		{"TOPIC_PREFIX", v["HOOKFLUME_TOPIC_PREFIX"] + "x", ".deliveries it does not exist"},
		{"RETRY_TIERS", "1h,3h", ".retry.3h it does not exist"},
		{"SOURCE_TOPICS", v["HOOKFLUME_TOPIC_PREFIX"] + ".absent", "--source-topics"},
		{"POSTGRES_URL", withWrongPassword(t, v["HOOKFLUME_POSTGRES_URL"]), "password authentication failed"},
		{"POSTGRES_URL", testenv.Postgres(t), "Postgres schema is missing"},
		{"POSTGRES_URL", v["HOOKFLUME_POSTGRES_URL"] + "&default_transaction_read_only=on", "read-only"},
		{"MASTER_KEY", keyring.Generate(), "master key"},
		{"CLICKHOUSE_URL", withWrongPassword(t, v["HOOKFLUME_CLICKHOUSE_URL"]), "Authentication failed"},
		{"CLICKHOUSE_URL", testenv.ClickHouse(t), "ClickHouse schema is missing"},
		{"CLICKHOUSE_URL", "http://127.0.0.1:1/hookflume", "native protocol"},
		{"SCHEMA_REGISTRY_URL", closedRegistry.URL(), "status 401"},
		{"SCHEMA_REGISTRY_URL", notARegistry.URL, "status 404"},
	} {
		diagnoses(t, v.With(daemon.Variables{"HOOKFLUME_" + bad.variable: bad.value}), doctor.Fault, bad.cause)
	}
}

// elsewhere is a listener that gives an address on which nothing listens.
type elsewhere struct{ net.Listener }

func (elsewhere) Addr() net.Addr { return &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1} }

func misadvertised(t *testing.T) (address string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	cluster, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.ListenFn(func(string, string) (net.Listener, error) { return elsewhere{listener}, nil }))
	must(t, err)
	t.Cleanup(cluster.Close)
	return listener.Addr().String()
}

func TestDoctorNamesAFaultOnAServer(t *testing.T) {
	t.Parallel()
	v := stacktest.Install(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"}).Variables
	_, admin, topics := kafkaOf(t, v)
	for _, bad := range []struct {
		level                        doctor.Level
		topic, setting, value, cause string
	}{
		{doctor.Fault, "retry.1h", "retention.ms", "60000", "keeps records for 1m0s"},
		{doctor.Fault, "deliveries", "cleanup.policy", "compact", "cleanup.policy is compact"},
		{doctor.Fault, "dead", "max.message.bytes", "2097152", "max.message.bytes is 2097152"},
		{doctor.Warning, "positions", "cleanup.policy", "delete", "saved positions expire"},
		{doctor.Warning, "events", "message.timestamp.type", "CreateTime", "producers' clocks"},
		{doctor.Warning, "outcomes", "retention.bytes", "1000000", "retention.bytes is 1000000"},
		{doctor.Warning, "requeued", "min.insync.replicas", "2", "min.insync.replicas is 2"},
	} {
		_, err := admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{{Name: bad.setting, Value: &bad.value}}, v["HOOKFLUME_TOPIC_PREFIX"]+"."+bad.topic)
		must(t, err)
		diagnoses(t, v, bad.level, bad.cause)
	}

	execute := func(statement string, args ...any) {
		t.Helper()
		_, err := storeOf(t, v).Pool().Exec(context.WithoutCancel(t.Context()), statement, args...)
		must(t, err)
	}
	execute(`INSERT INTO deferred (id, topic, partition, tenant, deferred_at, count, done_endpoint, work)
		VALUES (gen_random_uuid(), $1, 5, 'acme', now(), 1, gen_random_uuid(), '')`, topics.Events())
	diagnoses(t, v, doctor.Fault, "migrate --partitions 6")
	diagnoses(t, v.With(daemon.Variables{"HOOKFLUME_POSTGRES_URL": v["HOOKFLUME_POSTGRES_URL"] + "&synchronous_commit=off"}), doctor.Warning, "synchronous_commit is off")

	user := scratch.Name("test")
	execute("CREATE USER " + user + " PASSWORD 'password'")
	defer execute("DROP OWNED BY " + user + "; DROP USER " + user)
	execute("GRANT ALL ON ALL TABLES IN SCHEMA public TO " + user + "; REVOKE DELETE ON backlog FROM " + user)
	limited, err := url.Parse(v["HOOKFLUME_POSTGRES_URL"])
	must(t, err)
	limited.User = url.UserPassword(user, "password")
	diagnoses(t, v.With(daemon.Variables{"HOOKFLUME_POSTGRES_URL": limited.String()}), doctor.Fault, "the tables backlog Grant")
}

func TestDoctorPrintsJSONAndFailsOnAFault(t *testing.T) {
	v := stacktest.Install(t, onePartition).Variables
	defer func(stdout *os.File) { os.Stdout = stdout }(os.Stdout)
	for tiers, faulty := range map[string]bool{v["HOOKFLUME_RETRY_TIERS"]: false, "9h": true} {
		out, err := os.CreateTemp(t.TempDir(), "")
		must(t, err)
		defer out.Close()
		os.Stdout = out
		command := parse[doctorcommand.Command](t, v.With(daemon.Variables{"HOOKFLUME_RETRY_TIERS": tiers}))
		command.JSON = true
		failure := command.Run(t.Context())
		text, err := os.ReadFile(out.Name())
		must(t, err)
		var found []doctor.Finding
		must(t, json.Unmarshal(text, &found))
		if hasFault := slices.ContainsFunc(found, func(f doctor.Finding) bool { return f.Level == doctor.Fault }); hasFault != faulty || (failure != nil) != faulty {
			t.Errorf("with the tiers %s: got %v and %s", tiers, failure, text)
		}
		mentions(t, string(text), `"Kafka"`, `"groups"`, `"Postgres clock"`, `"master key"`, `"ClickHouse schema"`, `"open files"`)
	}
}
