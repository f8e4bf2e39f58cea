package deferred

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose others
	_ = flag.Set("rapid.steps", "200")
	testenv.Main(m)
}

var source = kafka.Partition{Topic: "events"}

const fanOut = 3

// world plays fanout's part around one partition, one step at a time. It keeps what would outlive a crash: the
// partition and its commit, the rows, and the deliveries that Kafka has acknowledged.
type world struct {
	log       []*record.Event
	committed int
	rows      []Row
	seq       int64
	restored  bool
	// durable numbers each tenant's deliveries as event × fanOut + endpoint, and unacked are those after them.
	durable, unacked map[string][]int

	q        *Queue
	now      time.Time
	position int
	// room is how many more deliveries the gate takes, and stuck names a tenant that it refuses.
	room  int
	stuck string
	pass  Pass

	update           *Update
	cutAt            int
	cutSent          map[string][]int
	saved, loadsRead bool
	loads            []Load
	// seen is a summary of the rows as they were a while ago.
	seen []Summary
}

func newWorld() *world {
	w := &world{durable: map[string][]int{}, now: time.Unix(1e9, 0)}
	w.restart()
	return w
}

func (w *world) restart() {
	w.q, w.position, w.unacked, w.update, w.saved, w.loads, w.loadsRead, w.pass = NewQueue(), w.committed, map[string][]int{}, nil, false, nil, false, Pass{}
	w.q.bounds = bounds{run: 3 * workOverhead, ready: 24 * workOverhead, behind: 24 * workOverhead}
	w.q.Own([]kafka.Partition{source}, w.summaries())
}

func (w *world) summaries() (list []Summary) {
	for _, row := range w.rows {
		if !slices.ContainsFunc(list, func(s Summary) bool { return s.Key == row.Key }) {
			list = append(list, Summary{Key: row.Key, Since: row.Since, FirstID: row.ID, FirstSeq: row.Seq})
		}
	}
	return list
}

func (w *world) publish(tenant string, count int) {
	for range count {
		w.log = append(w.log, &record.Event{Tenant: tenant, Offset: int64(len(w.log))})
	}
}

func (*world) Expand(_ *record.Work, after uuid.UUID) (targets []*record.Target, _ error) {
	for i := after[0]; i < fanOut; i++ {
		targets = append(targets, &record.Target{EndpointId: []byte{0: i + 1, 15: 0}})
	}
	return targets, nil
}

func (w *world) Send(tenant string, _, _ int, work *record.Work, target *record.Target) (bool, error) {
	if w.room == 0 || tenant == w.stuck {
		return false, nil
	}
	w.room--
	w.unacked[tenant] = append(w.unacked[tenant], int(work.Event.Offset)*fanOut+int(target.EndpointId[0])-1)
	return true, nil
}

func (w *world) handle(most, room int) {
	for ; most > 0 && w.position < len(w.log) && !w.pass.Full; most-- {
		e := w.log[w.position]
		w.q.Add(Key{source, e.Tenant}, &record.Work{Event: e}, w.now)
		w.position++
	}
	w.room = room
	w.pass, _ = w.q.Serve(w, true, w.now)
}

// stepCheckpoint cuts an update, or saves it, or reports it saved and commits, so that anything can happen in between.
func (w *world) stepCheckpoint() {
	switch u := w.update; {
	case u == nil:
		w.update, w.cutAt, w.cutSent, w.unacked = w.q.Cut(), w.position, w.unacked, map[string][]int{}
	case !w.saved:
		w.saved = true
		for tenant, sent := range w.cutSent {
			w.durable[tenant] = append(w.durable[tenant], sent...)
		}
		for i := range u.Add {
			w.seq++
			u.Add[i].Seq = w.seq
			w.rows = append(w.rows, u.Add[i])
		}
		for _, advance := range u.Advance {
			if i := slices.IndexFunc(w.rows, func(r Row) bool { return r.ID == advance.ID }); i >= 0 || !w.restored {
				w.rows[i].Progress = advance.Progress
			}
		}
		w.rows = slices.DeleteFunc(w.rows, func(r Row) bool { return slices.Contains(u.Remove, r.ID) })
	default:
		w.q.Saved(u)
		w.update, w.saved, w.committed = nil, false, w.cutAt
	}
}

func (w *world) checkpoint() {
	for w.stepCheckpoint(); w.update != nil; {
		w.stepCheckpoint()
	}
}

func (w *world) stepLoads() {
	switch {
	case w.loads == nil:
		w.loads = w.q.TakeLoads()
	case !w.loadsRead:
		w.loadsRead = true
		for i := range w.loads {
			load := &w.loads[i]
			for _, row := range w.rows {
				if row.Key == load.Key && row.Seq > load.After && len(load.Rows) < load.Limit {
					row.Work = slices.Clone(row.Work)
					load.Rows = append(load.Rows, row)
				}
			}
		}
	default:
		w.q.Loaded(w.loads, w.now)
		w.loads, w.loadsRead = nil, false
	}
}

func (w *world) tick(room int) {
	w.now = w.now.Add(100 * time.Millisecond)
	w.handle(10, room)
	w.checkpoint()
	for range 3 {
		w.stepLoads()
	}
}

func TestCrashesLoseNothingAndKeepOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) { explore(t, true) })
}

func TestHandOversRepeatNothing(t *testing.T) { rapid.Check(t, func(t *rapid.T) { explore(t, false) }) }

func explore(t *rapid.T, crashes bool) {
	w, tenants := newWorld(), []string{"a", "b", "c", "d", "e", "f"}
	t.Repeat(map[string]func(*rapid.T){
		"publish": func(t *rapid.T) {
			w.publish(rapid.SampledFrom(tenants).Draw(t, "tenant"), rapid.IntRange(1, 20).Draw(t, "count"))
		},
		"handle": func(t *rapid.T) {
			w.handle(rapid.IntRange(0, 10).Draw(t, "most"), rapid.IntRange(0, 12).Draw(t, "room"))
		},
		"checkpoint": func(*rapid.T) { w.stepCheckpoint() },
		"load":       func(*rapid.T) { w.stepLoads() },
		"look":       func(*rapid.T) { w.q.Found(w.seen) },
		"summarize":  func(*rapid.T) { w.seen = w.summaries() },
		"wait":       func(*rapid.T) { w.now = w.now.Add(600 * time.Millisecond) },
		"trouble": func(t *rapid.T) {
			switch kind := rapid.IntRange(0, 9).Draw(t, "kind"); {
			case kind == 9 && crashes:
				w.restart()
			case kind == 8:
				w.checkpoint()
				w.q.Forget(source)
				w.checkpoint()
				w.q.Own([]kafka.Partition{source}, w.summaries())
			}
		},
	})
	for ticks := 0; w.committed < len(w.log) || len(w.rows)+len(w.q.flows)+len(w.unacked) > 0; ticks++ {
		if w.tick(20); ticks > 2000 {
			t.Fatalf("stuck at %d of %d, with %d rows and %d flows", w.committed, len(w.log), len(w.rows), len(w.q.flows))
		}
	}

	want := map[string][]int{}
	for i, e := range w.log {
		for endpoint := range fanOut {
			want[e.Tenant] = append(want[e.Tenant], i*fanOut+endpoint)
		}
	}
	for _, tenant := range tenants {
		seen, got := map[int]bool{}, w.durable[tenant]
		if crashes {
			got = slices.DeleteFunc(got, func(n int) (again bool) { again, seen[n] = seen[n], true; return again })
		}
		if !slices.Equal(got, want[tenant]) {
			t.Fatalf("tenant %s got %v, want %v", tenant, got, want[tenant])
		}
	}
	if w.handle(0, 0); w.q.readyBytes != 0 || w.q.behindBytes != 0 || len(w.q.tenants) > 0 {
		t.Fatalf("left over: %d and %d bytes, %d tenants", w.q.readyBytes, w.q.behindBytes, len(w.q.tenants))
	}
}

// busyTick keeps the tenant's flow in memory, with a new event waiting at each checkpoint.
func (w *world) busyTick(tenant string, room int) {
	w.now = w.now.Add(100 * time.Millisecond)
	w.handle(10, room)
	w.publish(tenant, 1)
	w.handle(1, 0)
	w.checkpoint()
	for range 3 {
		w.stepLoads()
	}
}

func TestRowsFromElsewhereReachABusyTenantOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const first = 1_000_000 // the offset of the first event from elsewhere
		w, strays := newWorld(), 0
		t.Repeat(map[string]func(*rapid.T){
			"publish":    func(t *rapid.T) { w.publish("a", rapid.IntRange(1, 5).Draw(t, "count")) },
			"handle":     func(t *rapid.T) { w.handle(10, rapid.IntRange(0, 12).Draw(t, "room")) },
			"checkpoint": func(*rapid.T) { w.stepCheckpoint() },
			"load":       func(*rapid.T) { w.stepLoads() },
			"look":       func(*rapid.T) { w.q.Found(w.summaries()) },
			"stray": func(*rapid.T) {
				work := []*record.Work{{Event: &record.Event{Tenant: "a", Offset: int64(first + strays)}}}
				w.seq, strays = w.seq+1, strays+1
				w.rows = append(w.rows, Row{ID: uuid.New(), Key: Key{source, "a"}, Seq: w.seq, Work: work})
			},
		})
		for ticks := range 600 {
			if w.busyTick("a", 20); ticks%10 == 0 {
				w.q.Found(w.summaries())
			}
		}
		got := w.durable["a"]
		own := slices.DeleteFunc(slices.Clone(got), func(n int) bool { return n >= first*fanOut })
		for i, n := range own {
			if n != i {
				t.Fatalf("its own delivery %d is %d", i, n)
			}
		}
		if different := len(slices.Compact(slices.Sorted(slices.Values(got)))); len(got)-len(own) != strays*fanOut || different != len(got) {
			t.Fatalf("%d rows from elsewhere gave %d deliveries, and %d were repeated", strays, len(got)-len(own), len(got)-different)
		}
	})
}

func TestNothingIsPassedOverWhenARestoreTakesTheRowNumbersBack(t *testing.T) {
	w := newWorld()
	w.seq = 1000
	for w.publish("a", 100); w.position < len(w.log); {
		w.tick(1)
	}
	w.rows, w.seq, w.restored = nil, 0, true
	first := len(w.log) * fanOut
	w.publish("a", 100)
	for range 200 {
		w.tick(fanOut)
	}
	if got := slices.DeleteFunc(w.durable["a"], func(n int) bool { return n < first }); len(got) != 100*fanOut || !slices.IsSorted(got) {
		t.Errorf("the events after the restore gave the deliveries %v", got)
	}
}

func TestAQuietTenantPassesABurstAndMemoryStaysBounded(t *testing.T) {
	w := newWorld()
	w.publish("busy", 5000)
	for w.position < len(w.log) {
		if w.tick(1); w.q.readyBytes+w.q.behindBytes > w.q.bounds.ready {
			t.Fatalf("%d and %d bytes in memory", w.q.readyBytes, w.q.behindBytes)
		}
	}
	w.publish("quiet", 1)
	if w.tick(fanOut); len(w.durable["quiet"]) != fanOut {
		t.Errorf("of the next %d deliveries, the quiet tenant had %v", fanOut, w.durable["quiet"])
	}
	if w.tick(0); w.q.Stats().Tenants != 1 || w.q.Stats().Work < 4800 {
		t.Errorf("stats: %+v", w.q.Stats())
	}
}

func TestWeightsAndRateLimits(t *testing.T) {
	w := newWorld()
	w.q.bounds = defaultBounds
	w.q.Configure(map[string]share.Limits{"heavy": {Weight: 3}, "limited": {Weight: 100, RateLimit: 10}})
	for _, tenant := range []string{"light", "heavy", "limited"} {
		w.publish(tenant, 3000)
	}
	w.handle(len(w.log), 0)
	for range 100 {
		w.tick(81)
	}
	light, heavy, limited := len(w.durable["light"]), len(w.durable["heavy"]), len(w.durable["limited"])
	if light < 1950 || light > 2050 || light+heavy+limited != 8100 || limited < 100 || limited > 103 {
		t.Errorf("in 10 s they had %d, %d and %d, want about 2000, 6000 and 100", light, heavy, limited)
	}
}

func TestStuckTenantsDoNotKeepOthersOutOfMemory(t *testing.T) {
	w := newWorld()
	limits := map[string]share.Limits{}
	for i := range 30 {
		limits[fmt.Sprint("slow", i)] = share.Limits{RateLimit: 0.001}
		w.publish(fmt.Sprint("slow", i), 10)
	}
	w.q.Configure(limits)
	w.stuck = "last"
	w.publish("last", 30)
	for w.position < len(w.log) {
		w.tick(100)
	}
	w.stuck = ""
	for range 1000 {
		w.tick(100)
	}
	if got := len(w.durable["last"]); got != 30*fanOut {
		t.Errorf("the last tenant had %d deliveries", got)
	}
}

func TestABurstIsReadOnWhileOneUpdateIsSaved(t *testing.T) {
	w := newWorld()
	w.publish("burst", 100)
	readUntilCrowded := func() int {
		from := w.position
		for !w.pass.Crowded && w.position < len(w.log) {
			w.handle(1, 0)
		}
		return w.position - from
	}
	readUntilCrowded()
	w.q.Cut()
	w.handle(0, 0)
	if read := readUntilCrowded(); read == 0 || !w.pass.Crowded || w.pass.Full {
		t.Errorf("%d events were read during the save, and then: %+v", read, w.pass)
	}
}
