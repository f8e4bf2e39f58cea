package sample_test

import (
	"context"
	"maps"
	"path"
	"strings"
	"sync"
	"testing"

	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/sample"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestARestartAddsNothingAndTrafficFlows(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	in := stacktest.Start(t, nil)
	brokers, err := daemon.Parse[kafka.Settings](in.Variables)
	must(err)
	start := func(earlier string) *sample.Traffic {
		traffic, err := sample.Listen(earlier)
		must(err)
		t.Cleanup(traffic.Close)
		must(traffic.SetUp(t.Context(), in.Admin, brokers))
		return traffic
	}
	acme := func() map[string]apiclient.Endpoint {
		var all []apiclient.Endpoint
		must(in.Admin.For("acme").Call(t.Context(), "GET", "/webhooks", nil, &all))
		byReceiver := map[string]apiclient.Endpoint{}
		for _, e := range all {
			byReceiver[path.Base(e.URL)] = e
		}
		if len(all) != 4 || len(byReceiver) != 4 {
			t.Fatalf("acme has %+v", all)
		}
		return byReceiver
	}

	first := start("")
	before := acme()
	// The first still holds its port, so the second must move.
	second := start(first.Address)
	first.Close()
	if !maps.EqualFunc(before, acme(), func(old, moved apiclient.Endpoint) bool {
		return old.ID == moved.ID && strings.Contains(moved.URL, second.Address+"/")
	}) {
		t.Fatalf("the endpoints went from %+v to %+v", before, acme())
	}

	ctx, stop := context.WithCancel(t.Context())
	var feeding sync.WaitGroup
	defer feeding.Wait()
	defer stop()
	feeding.Go(func() { sample.Feed(ctx, in.Admin, zerolog.New(t.Output())) })
	testenv.Eventually(t, "the healthy receiver succeeds and the dead one fails", func() bool {
		now := acme()
		return now["healthy"].LastSuccessAt != nil && now["dead"].ConsecutiveFailures > 0
	})
	testenv.Eventually(t, "the first start alone has left dead letters", func() bool {
		letters, err := deadletter.Latest(t.Context(), brokers, 10)
		must(err)
		return len(letters) == 2
	})
}
