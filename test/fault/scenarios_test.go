package fault_test

import (
	"fmt"
	"math"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// TestScenarios has those that leave the servers alone. They mostly wait, so the short run has them all at once.
func TestScenarios(t *testing.T) {
	useBench(t)
	var running sync.WaitGroup
	for _, scenario := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"HandOver", handOver}, {"KillWithStraggler", killWithStraggler}, {"RateLimit", rateLimit},
		{"ReceiverOutage", receiverOutage}, {"OutcomeRefused", outcomeRefused},
	} {
		running.Go(func() { t.Run(scenario.name, scenario.run) })
		if *full {
			running.Wait()
		}
	}
	running.Wait()
}

// handOver scales the deliverers from 1 to 3 to 1, and then replaces every stage's instances one by one.
func handOver(t *testing.T) {
	in := install(t, 6)
	for range sized(3, 20) {
		in.addTenant(t, everyKind...)
	}
	in.addTenant(t, batched, orderedBatched, loggedIn)
	stop := in.flow(t, 25, in.allTenants()...)
	// This one always has a request open, which a hand-over has to lend.
	longest := sized(time.Second, 9*time.Second)
	stopLingering := in.flow(t, 2, in.addTenant(t, kind{name: "lingering", answer: func(int, int) reply { return reply{http.StatusOK, longest} }}))
	// And this one always has work deferred, part of an event included.
	limited := in.addTenant(t, kind{name: "paced"}, kind{name: "paced"}, ordered)
	in.putTenant(t, limited, `{"rate_limit": 20}`)
	must(t, in.publish(t.Context(), limited, sized(300, 1500)))
	settled := func() {
		t.Helper()
		in.awaitBalance(t)
		in.letFlow(t, sized(200*time.Millisecond, 3*time.Second))
	}
	settled()
	must(t, in.StartAll(t.Context(), "deliverer", "deliverer"))
	settled()
	for _, c := range in.Instances("deliverer")[:2] {
		must(t, c.Stop())
		settled()
	}
	scaled := in.total()
	t.Logf("scaling 1 to 3 to 1: %d repeats in %d requests; with requests of up to %s, the longest pause at a healthy endpoint was %s",
		scaled.repeats, scaled.requests, max(longest, slowest), in.longestSilence())

	must(t, in.StartAll(t.Context(), sized([]string{"deliverer"}, append(stack.Names(), "deliverer"))...))
	settled()
	// Like an orchestrator, this waits for a new instance to be ready, and not for its group to come to rest.
	for _, stage := range stack.Names() {
		for _, old := range in.Instances(stage) {
			must(t, in.StartAll(t.Context(), stage))
			must(t, old.Stop())
		}
	}
	settled()
	stop()
	stopLingering()
	in.putTenant(t, limited, `{"rate_limit": null}`)
	sum := in.settle(t)
	in.checkInstances(t)
	t.Logf("with a rolling restart of every stage: %d repeats in %d requests; longest pause %s", sum.repeats, sum.requests, in.longestSilence())
	if sum.repeats > 0 {
		t.Errorf("%d deliveries were repeated", sum.repeats)
	}
}

// killWithStraggler kills a deliverer whose offset has been held back for seconds by one open request.
func killWithStraggler(t *testing.T) {
	in := install(t, 1)
	victim := in.Instances("deliverer")[0]
	var killed atomic.Bool
	late := in.addTenant(t, kind{name: "straggler", answer: func(int, int) reply {
		if killed.Load() {
			return reply{status: http.StatusOK}
		}
		return reply{http.StatusOK, time.Minute}
	}})
	var busy []*tenant
	for range sized(2, 20) {
		busy = append(busy, in.addTenant(t, healthy, healthy))
	}
	must(t, in.StartAll(t.Context(), "deliverer"))
	testenv.Eventually(t, "the second deliverer to stand by", func() bool {
		groups, err := in.admin.DescribeGroups(t.Context(), in.topics.Group("deliverer"))
		group := groups[in.topics.Group("deliverer")]
		return err == nil && group.State == "Stable" && len(group.Members) == 2
	})
	stop := in.flow(t, 50, busy...)
	in.letFlow(t, sized(0, 10*time.Second))

	must(t, in.publish(t.Context(), late, 1))
	testenv.Eventually(t, "the straggler to arrive", func() bool { return late.endpoints[0].tally().open == 1 })
	in.letFlow(t, sized(4*time.Second, 8*time.Second))
	killed.Store(true)
	before, killedAt := in.total(), time.Now()
	victim.Kill()
	allowed := before.open
	for _, e := range in.endpoints() {
		allowed += between(e.arrivalTimes(), killedAt.Add(-time.Second), time.Now())
	}
	beyond := before.requests - int(in.committed(t, 0))
	if beyond <= allowed {
		t.Errorf("only %d requests lay beyond the committed offset, so the straggler has tested nothing", beyond)
	}

	testenv.Eventually(t, "the straggler to be sent again", func() bool { return late.endpoints[0].tally().delivered == 1 })
	times := late.endpoints[0].arrivalTimes()
	failOver := times[len(times)-1].Sub(killedAt)
	stop()
	sum := in.settle(t)
	in.checkInstances(t)
	t.Logf("%d repeats, with %d requests open at the kill, %d in its last second and %d beyond the committed offset; fail-over in %s",
		sum.repeats, before.open, allowed-before.open, beyond, failOver.Round(10*time.Millisecond))
	if sum.repeats > allowed {
		t.Errorf("%d repeats, want at most %d", sum.repeats, allowed)
	}
	if *full && failOver > 15*time.Second {
		t.Errorf("fail-over took %s, want at most 15s", failOver)
	}
}

// rateLimit gives an endpoint far more than its limit at once, and counts the requests of every 10 s.
func rateLimit(t *testing.T) {
	const window = 10 * time.Second
	perSecond := sized(100, 500)
	in := install(t, 2, "deliverer")
	owner := in.addTenant(t, kind{name: "limited", settings: apiclient.NewEndpoint{RateLimit: float64(perSecond)}})
	must(t, in.publish(t.Context(), owner, perSecond*sized(11, 30)))
	sum := in.settle(t)
	in.checkInstances(t)

	times, least, most := owner.endpoints[0].arrivalTimes(), math.MaxInt, 0
	for _, from := range times {
		n := between(times, from, from.Add(window))
		if most = max(most, n); from.Add(window).Before(times[len(times)-1]) {
			least = min(least, n)
		}
	}
	want := perSecond * int(window.Seconds())
	t.Logf("a limit of %d a second: between %d and %d requests in any %s", perSecond, least, most, window)
	// A busy machine can only make it slower.
	if most > want*105/100 || *full && least < want*95/100 {
		t.Errorf("between %d and %d requests, want %d within 5%%", least, most, want)
	}
	if spent := in.count(t, `SELECT countIf(attempt_count != 1) FROM deliveries`); spent > 0 || sum.requests != sum.owed {
		t.Errorf("%d requests for %d deliveries, of which %d did not take exactly one attempt", sum.requests, sum.owed, spent)
	}
}

// receiverOutage takes a busy endpoint down for long enough to fail its profile's rule many times over.
func receiverOutage(t *testing.T) {
	in := install(t, 2)
	owner := in.addTenant(t, healthy)
	e, outage := owner.endpoints[0], sized(5*time.Second, 30*time.Second)
	stop := in.flow(t, sized(100.0, 1000), owner)
	in.letFlow(t, sized(0, 5*time.Second))

	e.down.Store(true)
	began := time.Now()
	testenv.Eventually(t, "the endpoint to be suspended", func() bool { return in.show(t, e).SuspendedAt != nil })
	time.Sleep(time.Until(began.Add(outage)))
	waiting := e.tally()
	e.down.Store(false)
	mended := time.Now()
	drains(func() int { return max(0, waiting.owed-e.tally().delivered) })
	caughtUp := time.Since(mended)
	stop()
	sum := in.settle(t)
	in.checkInstances(t)
	t.Logf("down for %s, in which it got %d requests; the %d deliveries that waited had arrived %s later; %d of %d delivered",
		mended.Sub(began).Round(time.Second), between(e.arrivalTimes(), began, mended), waiting.missing,
		caughtUp.Round(100*time.Millisecond), sum.delivered, sum.owed)
	if sum.delivered != sum.owed {
		t.Errorf("%d of %d deliveries were exhausted", sum.exhausted, sum.owed)
	}
}

// outcomeRefused has Kafka refuse the outcome of a 500, which alone is too large, for its response body.
func outcomeRefused(t *testing.T) {
	in := install(t, 1)
	owner := in.addTenant(t, kind{name: "fails-once", answer: func(_, attempt int) reply {
		if attempt == 1 {
			return reply{status: http.StatusInternalServerError}
		}
		return reply{status: http.StatusOK}
	}})
	in.limitOutcomes(t, len(failureBody))
	first := in.Instances("deliverer")[0]
	must(t, in.publish(t.Context(), owner, 1))
	testenv.Eventually(t, "the deliverer to stop", func() bool { return len(in.Instances("deliverer")) == 0 })
	if requests := in.total().requests; requests == 0 {
		t.Fatalf("%s stopped before any request: %v", first.Name, in.Crashes())
	}
	if offset := in.committed(t, 0); offset > 0 {
		t.Errorf("offset %d was committed, though the outcome was never written", offset)
	}
	if rows := in.count(t, `SELECT count() FROM attempts WHERE attempt = 1`); rows > 0 {
		t.Fatal("the outcome was written after all, so this has tested nothing")
	}

	in.limitOutcomes(t, 2<<20)
	must(t, in.StartAll(t.Context(), "deliverer"))
	sum := in.settle(t)
	for _, row := range []string{"attempt = 1 AND status_code = 500 AND outcome = 'retry'", "attempt = 2 AND outcome = 'delivered'"} {
		testenv.Eventually(t, "an attempt with "+row, func() bool { return in.count(t, "SELECT count() FROM attempts WHERE "+row) > 0 })
	}
	t.Logf("the deliverer stopped with its offset open; the next one recorded the 500 and delivered the retry, in %d requests in all", sum.requests)
}

// limitOutcomes sets the largest batch that the outcomes topic takes, and waits until Kafka shows it.
func (in *installation) limitOutcomes(t *testing.T, bytes int) {
	t.Helper()
	change := kadm.AlterConfig{Op: kadm.SetConfig, Name: "max.message.bytes", Value: new(fmt.Sprint(bytes))}
	results, err := in.admin.AlterTopicConfigs(t.Context(), []kadm.AlterConfig{change}, in.topics.Outcomes())
	must(t, err)
	must(t, results[0].Err)
	testenv.Eventually(t, "the topic's new limit", func() bool {
		described, err := in.admin.DescribeTopicConfigs(t.Context(), in.topics.Outcomes())
		must(t, err)
		for _, config := range described[0].Configs {
			if config.Key == change.Name {
				return config.MaybeValue() == *change.Value
			}
		}
		return false
	})
}
