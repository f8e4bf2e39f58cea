package fault_test

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/fleet"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

var (
	faultCount    = flag.Int("faults", 0, "how many faults TestFaults causes (default: one of each kind, or 60 with -full)")
	deliveryCount = flag.Int("deliveries", 0, "the least that TestFaults delivers (default 10,000, or 1,000,000 with -full)")
	faultSpan     = flag.Duration("span", 0, "the time over which TestFaults spreads both (default 25s, or 6m with -full)")
)

// fault is one kind of harm. It fixes what it broke before it returns, and says what it did.
type fault struct {
	// target has one fault at a time. Faults of different targets overlap, except with those of everything.
	target string
	cause  func(ctx context.Context, dice *rand.Rand) (string, error)
}

// everything is the target of a fault that overlaps no other.
const everything = "everything"

func TestFaults(t *testing.T) {
	in := install(t, 6, stack.Names()...)
	for range sized(4, 20) {
		in.addTenant(t, everyKind...)
	}
	in.addTenant(t, batched, orderedBatched, loggedIn)
	kinds := in.faults()
	faults, span := cmp.Or(*faultCount, sized(len(kinds), 60)), cmp.Or(*faultSpan, sized(25*time.Second, 6*time.Minute))
	deliveries := cmp.Or(*deliveryCount, sized(10_000, 1_000_000))
	perEvent := float64(len(everyKind)) - 0.5 // picky takes every other event
	t.Logf("seed %d, %d brokers: %d faults and %d deliveries over %s", *seed, *brokers, faults, deliveries, span)

	began := time.Now()
	stop := in.flow(t, float64(deliveries)/span.Seconds()/perEvent/float64(len(in.allTenants())), in.allTenants()...)
	// One tenant's bursts are over its share, and another's over its rate limit, which keeps it deferred nearly throughout.
	bursting, limited := in.addTenant(t, healthy, healthy, healthy, failing), in.addTenant(t, healthy, ordered)
	in.putTenant(t, limited, `{"rate_limit": 100}`)
	stopBursts, stopLimited := in.surges(t, bursting, sized(1500, 10_000), sized(15*time.Second, time.Minute)), in.surges(t, limited, 300, 6*time.Second)
	in.letFlow(t, time.Second)
	// The losses take as long as the machine needs, and further bursts would only make a starved one need longer.
	defer time.AfterFunc(span, stopBursts).Stop()
	inflict(t, kinds, faults, span)
	if !drains(func() int { return max(0, deliveries-in.total().owed) }) {
		t.Error("publishing has stalled")
	}
	stop()
	stopBursts()
	stopLimited()
	in.putTenant(t, limited, `{"rate_limit": null}`)
	mended := time.Now()
	sum := in.settle(t)
	in.checkInstances(t)
	if ever, _ := in.deferredRuns(t); ever == 0 {
		t.Error("nothing was ever deferred, so that has not been tested")
	}
	if !t.Failed() {
		t.Logf("%d faults and %d deliveries in %s, the last %s of it settling: %d delivered, %d exhausted by their receiver, "+
			"%d lost, %d misrouted, %d out of order, none unfinished in history; %d of %d requests were repeats",
			faults, sum.owed, time.Since(began).Round(time.Second), time.Since(mended).Round(time.Second), sum.delivered, sum.exhausted,
			sum.missing, sum.misrouted, sum.outOfOrder, sum.repeats, sum.requests)
	}
	must(t, in.Stop())
}

// inflict deals faults from a shuffled deck, so that every kind comes up once before any comes again.
func inflict(t *testing.T, kinds []fault, count int, span time.Duration) {
	began, dealer := time.Now(), rand.New(rand.NewPCG(*seed, 0))
	var running sync.WaitGroup
	defer running.Wait()
	latest := map[string]chan struct{}{}
	for n := 0; n < count && !t.Failed(); n++ {
		if n%len(kinds) == 0 {
			dealer.Shuffle(len(kinds), func(i, j int) { kinds[i], kinds[j] = kinds[j], kinds[i] })
		}
		f := kinds[n%len(kinds)]
		time.Sleep(time.Until(began.Add(span * time.Duration(n) / time.Duration(count))))
		before, done := []chan struct{}{latest[f.target], latest[everything]}, make(chan struct{})
		if f.target == everything {
			before = slices.Collect(maps.Values(latest))
		}
		latest[f.target] = done
		running.Go(func() {
			defer close(done)
			for _, earlier := range before {
				if earlier != nil {
					<-earlier
				}
			}
			from := time.Now()
			what, err := f.cause(t.Context(), rand.New(rand.NewPCG(*seed, uint64(n+1))))
			t.Logf("fault %2d, %s to %s: %s", n+1, from.Format("15:04:05.0"), time.Now().Format("15:04:05.0"), what)
			if err != nil {
				t.Error(err)
			}
		})
	}
}

func (in *installation) faults() []fault {
	var kinds []fault
	for _, stage := range stack.Names() {
		kinds = append(kinds, in.stageFaults(stage)...)
	}
	kinds = append(kinds, outage("Postgres", in.Postgres), silence("Postgres", in.Postgres),
		outage("ClickHouse", in.ClickHouse), silence("ClickHouse", in.ClickHouse))
	kinds = append(kinds, in.losses()...)
	if *brokers == 1 {
		return append(kinds, outage("Kafka", in.Kafka), silence("Kafka", in.Kafka))
	}
	return append(kinds, in.leaderKill(in.topics.Events()), in.leaderKill(in.topics.Deliveries()), in.leaderKill(in.topics.Outcomes()))
}

func (in *installation) stageFaults(stage string) []fault {
	// add does not wait for readiness, which a server's outage may put off. It waits until the instance heeds signals.
	add := func(ctx context.Context) (*fleet.Instance, error) {
		c, err := in.Launch(stage)
		if err == nil && !drains(func() int {
			if _, err := c.Get(ctx, "/healthz"); err != nil {
				return 1
			}
			return 0
		}) {
			err = errors.New(c.Name + " does not answer")
		}
		return c, err
	}
	onOne := func(harm func(context.Context, *fleet.Instance, *rand.Rand) (string, error)) fault {
		return fault{stage, func(ctx context.Context, dice *rand.Rand) (string, error) {
			instances := in.Instances(stage)
			if len(instances) == 0 {
				return "found no " + stage, in.Crashes()
			}
			return harm(ctx, instances[dice.IntN(len(instances))], dice)
		}}
	}
	return []fault{
		onOne(func(ctx context.Context, c *fleet.Instance, _ *rand.Rand) (string, error) {
			c.Kill()
			_, err := add(ctx)
			return "killed and replaced " + c.Name, err
		}),
		onOne(func(_ context.Context, c *fleet.Instance, dice *rand.Rand) (string, error) {
			d := freezeLength(dice)
			err := c.Freeze()
			time.Sleep(d)
			return fmt.Sprintf("froze %s for %s", c.Name, d), errors.Join(err, c.Thaw())
		}),
		onOne(func(_ context.Context, c *fleet.Instance, _ *rand.Rand) (string, error) {
			return "removed " + c.Name, c.Stop()
		}),
		{stage, func(ctx context.Context, _ *rand.Rand) (string, error) {
			_, err := add(ctx)
			return "added an instance of " + stage, err
		}},
	}
}

// outage kills a server two times in three, and otherwise shuts it down.
func outage(name string, s server) fault {
	return fault{name, func(ctx context.Context, dice *rand.Rand) (_ string, err error) {
		verb, d := "killed", spell(dice, time.Second, sized(3*time.Second, 10*time.Second))
		if dice.IntN(3) == 0 {
			verb, err = "stopped", s.Stop()
		}
		s.Kill()
		time.Sleep(d)
		return fmt.Sprintf("%s %s, and started it %s later", verb, name, d), errors.Join(err, s.Restart(ctx))
	}}
}

func silence(name string, s server) fault {
	return fault{name, func(_ context.Context, dice *rand.Rand) (string, error) {
		d := freezeLength(dice)
		return fmt.Sprintf("froze %s for %s", name, d), freeze(s, d)
	}}
}

// leaderKill keeps the leader of one of the topic's partitions down until others lead in its place.
func (in *installation) leaderKill(topic string) fault {
	return fault{"Kafka", func(ctx context.Context, dice *rand.Rand) (string, error) {
		// Two brokers out of step at once is more than three can promise to survive.
		if !drains(func() int { return in.replicas(ctx).outOfStep }) {
			return "left Kafka alone", errors.New("the replicas have not caught up since the last kill")
		}
		number := dice.Int32N(int32(in.partitions))
		leader, known := in.replicas(ctx).leaders[kafka.Partition{Topic: topic, Number: number}]
		if !known || leader < 0 {
			return "left Kafka alone", fmt.Errorf("%s/%d has no leader", topic, number)
		}
		node := in.Kafka.Nodes()[leader]
		node.Kill()
		killed := time.Now()
		var err error
		if !drains(func() int { return in.replicas(ctx).ledBy(leader) }) {
			err = fmt.Errorf("no broker took over from broker %d", leader)
		}
		took := time.Since(killed).Round(100 * time.Millisecond)
		time.Sleep(spell(dice, time.Second, 5*time.Second))
		return fmt.Sprintf("killed broker %d, the leader of %s/%d; others led after %s", leader, topic, number, took), errors.Join(err, node.Restart(ctx))
	}}
}

type replication struct {
	leaders   map[kafka.Partition]int32
	outOfStep int
}

func (r replication) ledBy(broker int32) (count int) {
	for _, leader := range r.leaders {
		if leader == broker || leader < 0 {
			count++
		}
	}
	return count
}

// replicas describes every partition of the cluster. If Kafka does not answer, it has one with no leader.
func (in *installation) replicas(ctx context.Context) replication {
	cluster, err := in.admin.Metadata(ctx)
	if err != nil {
		return replication{leaders: map[kafka.Partition]int32{{}: -1}, outOfStep: 1}
	}
	r := replication{leaders: map[kafka.Partition]int32{}}
	for _, topic := range cluster.Topics {
		for _, p := range topic.Partitions {
			r.leaders[kafka.Partition{Topic: p.Topic, Number: p.Partition}] = p.Leader
			r.outOfStep += len(p.Replicas) - len(p.ISR)
		}
	}
	return r
}

// freezeLength outlasts a member's session, and the wait of a publish, half of the time.
func freezeLength(dice *rand.Rand) time.Duration {
	return spell(dice, time.Second, 4*time.Second) + kafka.SessionTimeout*time.Duration(dice.IntN(2))
}

func spell(dice *rand.Rand, least, most time.Duration) time.Duration {
	return (least + time.Duration(dice.Int64N(int64(most-least)))).Round(100 * time.Millisecond)
}
