package ops_test

import (
	"fmt"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/doctor"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

func TestDoctorNamesTheCause(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"})
	v := in.Variables
	faults := func(change daemon.Variables) []doctor.Finding {
		return slices.DeleteFunc(doctor.Examine(t.Context(), parse[doctor.Settings](t, v.With(change))), func(f doctor.Finding) bool { return f.Level != doctor.Fault })
	}
	// Had this decided the database's master key, ingest would not start.
	if found := faults(daemon.Variables{"HOOKFLUME_MASTER_KEY": keyring.Generate()}); len(found) > 0 {
		t.Fatalf("in a sound installation: %v", found)
	}
	must(t, in.Run(t, "ingest").Stop())

	readOnly, err := url.Parse(v["HOOKFLUME_POSTGRES_URL"])
	must(t, err)
	readOnly.RawQuery += "&default_transaction_read_only=on"
	for _, bad := range []struct{ variable, value, cause string }{
		{"KAFKA_BROKERS", "127.0.0.1:1", "--kafka-brokers"},
		{"KAFKA_CA_FILE", "absent.pem", "--kafka-ca-file"},
		{"TOPIC_PREFIX", v["HOOKFLUME_TOPIC_PREFIX"] + "x", ".deliveries it does not exist"},
		{"RETRY_TIERS", "1h,3h", ".retry.3h it does not exist"},
		{"SOURCE_TOPICS", v["HOOKFLUME_TOPIC_PREFIX"] + ".absent", "--source-topics"},
		{"POSTGRES_URL", withWrongPassword(t, v["HOOKFLUME_POSTGRES_URL"]), "password authentication failed"},
		{"POSTGRES_URL", testenv.Postgres(t), "Postgres schema is missing"},
		{"POSTGRES_URL", readOnly.String(), "read-only"},
		{"MASTER_KEY", keyring.Generate(), "master key"},
		{"CLICKHOUSE_URL", withWrongPassword(t, v["HOOKFLUME_CLICKHOUSE_URL"]), "Authentication failed"},
		{"CLICKHOUSE_URL", testenv.ClickHouse(t), "ClickHouse schema is missing"},
		{"CLICKHOUSE_URL", "http://127.0.0.1:1/hookflume", "native protocol"},
	} {
		found := faults(daemon.Variables{"HOOKFLUME_" + bad.variable: bad.value})
		said := fmt.Sprint(found)
		if !strings.Contains(said, bad.cause) || strings.Contains(said, "not-the-password") || found[0].Remedy == "" {
			t.Errorf("with a bad %s, want %q with a remedy and no password, got %s", bad.variable, bad.cause, said)
		}
	}

	_, admin, _ := kafkaOf(t, v)
	_, err = admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{
		{Name: "retention.ms", Value: new("60000")}, {Name: "cleanup.policy", Value: new("compact")}, {Name: "max.message.bytes", Value: new("100000")},
	}, v["HOOKFLUME_TOPIC_PREFIX"]+".retry.1h")
	must(t, err)
	testenv.Eventually(t, "three faults in the topic's settings", func() bool { return len(faults(nil)) == 3 })
	mentions(t, fmt.Sprint(faults(nil)), "keeps records for 1m0s", "cleanup.policy is compact", "max.message.bytes is 100000")
}
