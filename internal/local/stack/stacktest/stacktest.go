// Package stacktest gives a test an installation of its own on real servers. The test's TestMain must call testenv.Main.
package stacktest

import (
	"context"
	"net"
	"testing"

	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// Installation is a set of topics and databases.
type Installation struct {
	Variables daemon.Variables
	// Admin has the admin key. Its URL is that of the ingest started last.
	Admin apiclient.Client
}

// Install migrates new topics and databases. Unless overridden, they have two partitions and one tier of 200ms.
func Install(t testing.TB, overrides daemon.Variables) *Installation {
	t.Helper()
	brokers, prefix := testenv.Kafka(t)
	v := stack.Fresh(brokers, testenv.Postgres(t), testenv.ClickHouse(t)).With(daemon.Variables{
		"HOOKFLUME_TOPIC_PREFIX": prefix, "HOOKFLUME_PARTITIONS": "2", "HOOKFLUME_RETRY_TIERS": "200ms",
	}, overrides)
	if err := stack.Migrate(t.Context(), v); err != nil {
		t.Fatal(err)
	}
	return &Installation{Variables: v, Admin: apiclient.Client{Key: v["HOOKFLUME_ADMIN_KEY"]}}
}

// Run starts one more instance of each named stage, which stops when the test ends or on Stop.
func (in *Installation) Run(t testing.TB, stages ...string) *stack.Stack {
	t.Helper()
	var listener net.Listener
	for _, name := range stages {
		if name == "ingest" {
			var err error
			if listener, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
				t.Fatal(err)
			}
			in.Admin.URL = "http://" + listener.Addr().String()
		}
	}
	log := zerolog.New(t.Output()).Level(zerolog.WarnLevel).With().Timestamp().Logger()
	running, err := stack.Start(context.WithoutCancel(t.Context()), in.Variables, log, listener, stages...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := running.Stop(); err != nil {
			t.Error(err)
		}
	})
	return running
}

// Start is Install, and then Run of all five stages.
func Start(t testing.TB, overrides daemon.Variables) *Installation {
	t.Helper()
	in := Install(t, overrides)
	in.Run(t, stack.Names()...)
	return in
}
