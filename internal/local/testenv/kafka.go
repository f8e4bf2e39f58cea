package testenv

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/local/scratch"
	"github.com/hookflume/hookflume/internal/local/servers"
)

// Kafka returns the brokers and a prefix of the test's own. Topics and groups
// whose names start with the prefix are removed when the test ends.
func Kafka(t testing.TB) (brokers []string, prefix string) {
	t.Helper()
	brokers, prefix = strings.Split(running(t).kafka.get(t, kafkaServer), ","), scratch.Name("test")
	t.Cleanup(func() {
		client, err := kgo.NewClient(kgo.SeedBrokers(brokers...))
		if err == nil {
			defer client.Close()
			err = scratch.RemoveTopics(client, prefix)
		}
		if err != nil {
			t.Error(err)
		}
	})
	return brokers, prefix
}

// NeedApacheKafka skips the test, or fails it in CI, unless Apache Kafka can
// run here. Then it is also what Kafka starts.
func NeedApacheKafka(t testing.TB) {
	t.Helper()
	if !servers.ApacheAvailable() {
		Missing(t, "Apache Kafka, and so Java 17 or later and Maven")
	}
}
