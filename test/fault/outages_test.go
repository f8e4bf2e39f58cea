package fault_test

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// TestOutages kills each server in turn under one set of stages, none of which is restarted.
func TestOutages(t *testing.T) {
	in := install(t, 2)
	for range sized(2, 20) {
		in.addTenant(t, everyKind...)
	}
	t.Run("ClickHouse", in.withoutClickHouse)
	t.Run("Postgres", in.withoutPostgres)
	t.Run("Kafka", in.withoutKafka)
	in.checkInstances(t)
}

var outageFlag = flag.Duration("outage", 0, "the least time that TestOutages keeps a server down (default 1s, or 30s with -full)")

func outageLength() time.Duration { return cmp.Or(*outageFlag, sized(time.Second, 30*time.Second)) }

func (in *installation) withoutClickHouse(t *testing.T) {
	stop := in.flow(t, 25, in.allTenants()...)
	in.letFlow(t, 0)
	restart := crash(t, in.ClickHouse)
	before, began := in.total(), time.Now()
	in.letFlow(t, outageLength())
	stop()
	in.checkReceivers(t)
	during, down := in.total().delivered-before.delivered, time.Since(began)
	in.checkMemory(t)

	restart()
	back := time.Now()
	in.checkHistory(t)
	t.Logf("down for %s, in which %d deliveries were made and none was left waiting; history was complete %s after it was back",
		down.Round(time.Second), during, time.Since(back).Round(100*time.Millisecond))
	in.settle(t)
}

// withoutPostgres first fills the deliveries topic behind a frozen deliverer, since fanout waits during the outage.
// Some of that is for a tenant whose endpoints the deliverer has not heard of.
func (in *installation) withoutPostgres(t *testing.T) {
	known, deliverer := in.allTenants(), in.Instances("deliverer")[0]
	publishAll := func(events int) {
		for _, owner := range in.allTenants() {
			must(t, in.publish(t.Context(), owner, events))
		}
	}
	before := in.total()
	must(t, deliverer.Freeze())
	t.Cleanup(func() { must(t, deliverer.Thaw()) })
	unknown := in.addTenant(t, healthy, ordered)
	publishAll(sized(50, 20)) // no more than fanout lets wait in the topic
	testenv.Eventually(t, "fanout to make the deliveries", func() bool {
		return in.count(t, `SELECT count() FROM deliveries`) == in.total().owed
	})
	restart := crash(t, in.Postgres)
	began := time.Now()
	must(t, deliverer.Thaw())

	for _, owner := range known {
		for _, e := range owner.endpoints {
			if !e.settings.Ordered && !drains(func() int { return e.tally().missing }) {
				t.Fatalf("%s waits for Postgres: %s", e.path, e.trouble())
			}
		}
	}
	publishAll(sized(50, 500))
	time.Sleep(time.Until(began.Add(outageLength())))
	during, down := in.total(), time.Since(began)
	if early := unknown.endpoints[0].tally().requests; early > 0 {
		t.Errorf("the new endpoint got %d requests, so the deliverer knew of it and this has tested nothing", early)
	}
	in.checkMemory(t)

	restart()
	back := time.Now()
	in.checkReceivers(t)
	t.Logf("down for %s, in which %d deliveries were made and publishing went on; the %d that waited had arrived %s after it was back",
		down.Round(time.Second), during.delivered-before.delivered, during.missing, time.Since(back).Round(100*time.Millisecond))
	in.settle(t)
}

func (in *installation) withoutKafka(t *testing.T) {
	stop := in.flow(t, 25, in.allTenants()...)
	in.letFlow(t, 0)
	before := in.total()
	restart := crash(t, in.Kafka)
	began := time.Now()

	// Each wave offers more than ingest may buffer. The tenant has no endpoint, so the ledger is owed nothing for it.
	flood := fmt.Appendf(nil, `{"tenant":"flood","type":"flood","data":%q}`, strings.Repeat("x", 400<<10))
	var refused int
	var longest time.Duration
	for time.Since(began) < outageLength() {
		took := make([]time.Duration, sized(64, 512))
		var wave sync.WaitGroup
		for i := range took {
			wave.Go(func() {
				asked := time.Now()
				_, err := in.api(in.Instances("ingest")[0]).Publish(t.Context(), flood)
				took[i] = time.Since(asked)
				if refusal, ok := errors.AsType[*apiclient.Error](err); !ok || refusal.Status != http.StatusServiceUnavailable {
					t.Errorf("publishing gave %v, want 503", err)
				}
			})
		}
		wave.Wait()
		for _, d := range took {
			refused, longest = refused+1, max(longest, d)
		}
		in.checkMemory(t)
	}
	if longest > 10*time.Second {
		t.Errorf("a 503 took %s, want at most 10s", longest)
	}

	restart()
	back := time.Now()
	stop()
	in.checkReceivers(t)
	t.Logf("down for %s: %d requests of 400 KiB got 503, the slowest after %s; everything had arrived %s after it was back, with %d repeats",
		back.Sub(began).Round(time.Second), refused, longest.Round(10*time.Millisecond),
		time.Since(back).Round(100*time.Millisecond), in.total().repeats-before.repeats)
	in.settle(t)
}

func (in *installation) checkMemory(t *testing.T) {
	t.Helper()
	var figures []string
	for _, c := range in.All() {
		limitMB := 256.0
		if c.Stage == "ingest" {
			limitMB = 384 // 48 MiB of bodies, as much again in records, and the collector's headroom on both
		}
		resident, err := c.Metric(t.Context(), "process_resident_memory_bytes")
		must(t, err)
		figures = append(figures, fmt.Sprintf("%s %.0f", c.Stage, resident/1e6))
		if resident > limitMB*1e6 {
			t.Errorf("%s holds %.0f MB, want at most %.0f", c.Name, resident/1e6, limitMB)
		}
	}
	t.Log("resident MB:", strings.Join(figures, ", "))
}
