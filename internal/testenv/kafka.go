package testenv

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/localservers"
)

// Kafka returns the brokers and a prefix of the test's own. Topics and groups
// whose names start with the prefix are removed when the test ends.
func Kafka(t testing.TB) (brokers []string, prefix string) {
	t.Helper()
	brokers, prefix = running(t).kafkaBrokers(t), uniqueName()
	t.Cleanup(func() {
		if err := withAdmin(brokers, func(ctx context.Context, admin *kadm.Client) error {
			return removePrefixed(ctx, admin, prefix)
		}); err != nil {
			t.Errorf("remove the topics and groups of %s: %v", prefix, err)
		}
	})
	return slices.Clone(brokers), prefix
}

// NeedApacheKafka skips the test, or fails it in CI, unless Apache Kafka can
// run here. Then it is also what Kafka starts.
func NeedApacheKafka(t testing.TB) {
	t.Helper()
	if !localservers.ApacheAvailable() {
		missing(t, "Apache Kafka, and so Java 17 or later and Maven")
	}
}

func withAdmin(brokers []string, use func(context.Context, *kadm.Client) error) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(brokers...))
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return use(ctx, kadm.NewClient(client))
}

// removePrefixed ignores refusals of single topics and groups: a group whose
// member the test killed cannot go until that member's session has run out.
func removePrefixed(ctx context.Context, admin *kadm.Client, prefix string) error {
	foreign := func(name string) bool { return !strings.HasPrefix(name, prefix) }
	groups, groupsErr := admin.ListGroups(ctx)
	if names := slices.DeleteFunc(groups.Groups(), foreign); len(names) > 0 {
		_, groupsErr = admin.DeleteGroups(ctx, names...)
	}
	topics, topicsErr := admin.ListTopics(ctx)
	if names := slices.DeleteFunc(topics.Names(), foreign); len(names) > 0 {
		_, topicsErr = admin.DeleteTopics(ctx, names...)
	}
	return errors.Join(groupsErr, topicsErr)
}
