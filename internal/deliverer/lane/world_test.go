package lane

import (
	"maps"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"testing/synctest"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/deliverer/backlog"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const retryDelay = 3 * time.Second

type failer interface {
	Fatalf(format string, args ...any)
}

type request struct {
	job   *Job
	began time.Time
}

type acknowledgement struct {
	job    *Job
	again  *record.Delivery
	effect func()
}

// world plays the deliverer's part around one partition, in a synctest bubble, one step at a time. It keeps what
// would outlive a crash: the partition, its commit, the retry tier and the backlog.
type world struct {
	t         failer
	options   Options
	profile   *profile.Profile
	endpoints []*endpoint.Endpoint
	version   int64

	log       []*record.Delivery
	committed Commit
	tier      []*record.Delivery
	rows      map[backlog.Key]map[int64]backlog.Entry
	tails     map[backlog.Key]int64
	// loans has the time at which each runs out.
	loans map[uuid.UUID]time.Time
	// final holds the deliveries whose last outcome is durable, and sent the attempt numbers of each one's requests.
	final    map[string]Sequel
	sent     map[string][]uint32
	arrivals map[uuid.UUID][]int

	s        *Scheduler
	position int64
	open     []request
	unacked  []acknowledgement
	round    *Round
	applied  bool
	pgDown   bool

	mu      sync.Mutex
	started []*Job
}

func newWorld(t failer, maxRequests int, endpoints ...*endpoint.Endpoint) *world {
	w := &world{
		t: t, endpoints: endpoints, version: 1, committed: Commit{Offset: -1},
		options: Options{
			MaxRequests: maxRequests, Concurrency: 32, MaxAge: 1000 * time.Hour, MaxPause: time.Minute,
			Cores: 64, Runnable: func() int { return 0 }, Flush: func() {},
		},
		rows: map[backlog.Key]map[int64]backlog.Entry{}, tails: map[backlog.Key]int64{}, loans: map[uuid.UUID]time.Time{},
		final: map[string]Sequel{}, sent: map[string][]uint32{}, arrivals: map[uuid.UUID][]int{},
	}
	w.profile, _ = profile.Builtin("default")
	w.profile.DisableAfter = 1 << 30
	for i, e := range endpoints {
		e.ID, e.Profile, e.Active = uuid.UUID{byte(i >> 8), byte(i)}, "default", true
	}
	w.options.Start = func(job *Job) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.started = append(w.started, job)
	}
	w.restart()
	return w
}

// restart forgets everything that was only in memory.
func (w *world) restart() {
	if w.s != nil {
		w.stop()
	}
	w.open, w.unacked, w.round, w.applied, w.started = nil, nil, nil, false, nil
	w.s = New(w.options, nil)
	w.s.Configure(w.version, w.endpoints, map[string]*profile.Profile{"default": w.profile})
	w.s.Assign(0, w.committed.Offset, w.committed.Metadata, false)
	w.position = max(w.committed.Offset, 0)
	w.setPostgresDown(w.pgDown)
}

func (w *world) stop() {
	w.s.Drop([]int32{0})
	w.s.sweeper.Stop()
}

func (w *world) setPostgresDown(down bool) {
	w.pgDown = down
	for _, u := range w.s.Unclaimed() {
		left := backlog.Left{Loans: slices.Collect(maps.Keys(w.loans))}
		for _, e := range w.endpoints {
			key := backlog.Key{Endpoint: e.ID}
			if tail, ok := w.tails[key]; ok {
				left.Lanes = append(left.Lanes, backlog.Summary{Endpoint: e.ID, Waiting: int64(len(w.rows[key])), Tail: tail})
			}
		}
		if !down {
			w.s.Claimed(u, backlog.Claim{}, left, nil)
		}
	}
	w.s.BacklogFailing(down)
}

// publish numbers each delivery by its place in the log.
func (w *world) publish(e *endpoint.Endpoint, count int) {
	for range count {
		w.log = append(w.log, &record.Delivery{
			EndpointId: e.ID[:], Epoch: e.Epoch, ConfigVersion: w.version, Event: &record.Event{Tenant: e.Tenant, Id: strconv.Itoa(len(w.log))},
		})
	}
}

func (w *world) poll(most int) {
	if !w.s.HasRoom() {
		return
	}
	var records []Record
	for ; w.position < int64(len(w.log)) && len(records) < most; w.position++ {
		records = append(records, Record{Offset: w.position, Delivery: w.log[w.position], Size: 1000})
	}
	if !w.s.Admit(0, records) {
		w.t.Fatalf("records in order were refused")
	}
	w.collect()
}

// collect takes up the jobs that the scheduler has started.
func (w *world) collect() {
	w.mu.Lock()
	jobs := w.started
	w.started = nil
	w.mu.Unlock()
	for _, job := range jobs {
		d := job.Delivery
		switch job.Action {
		case Send:
			for member := range job.Members {
				w.arrive(member.Delivery)
			}
			w.open = append(w.open, request{job, time.Now()})
		case Park:
			parked := postponed(d, 0)
			w.unacked = append(w.unacked, acknowledgement{job: job, effect: func() { w.tier = append(w.tier, parked) }})
		case Expire:
			w.unacked = append(w.unacked, acknowledgement{job: job, effect: func() { w.final[d.Event.Id] = Exhausted }})
		case Mention:
		}
	}
}

func (w *world) arrive(d *record.Delivery) {
	if early := time.Until(record.Time(d.NotBefore)); early > 0 {
		w.t.Fatalf("delivery %s was sent %s early", d.Event.Id, early)
	}
	if number, _ := strconv.Atoi(d.Event.Id); w.sent[d.Event.Id] == nil {
		w.arrivals[uuid.UUID(d.EndpointId)] = append(w.arrivals[uuid.UUID(d.EndpointId)], number)
	}
	w.sent[d.Event.Id] = append(w.sent[d.Event.Id], d.Attempts+1)
}

func postponed(d *record.Delivery, attempts uint32) *record.Delivery {
	return &record.Delivery{
		EndpointId: d.EndpointId, Epoch: d.Epoch, ConfigVersion: d.ConfigVersion, Event: d.Event,
		Attempts: d.Attempts + attempts, NotBefore: time.Now().Add(retryDelay).UnixMicro(),
	}
}

func (w *world) answer(i int, r Result) {
	job := w.open[i].job
	w.open = slices.Delete(w.open, i, i+1)
	w.s.Finish(job, r)
	for member := range job.Members {
		w.conclude(member)
	}
	w.collect()
}

func (w *world) conclude(job *Job) {
	ack := acknowledgement{job: job, effect: func() {}}
	switch sequel := job.Sequel; sequel {
	case Retry:
		retry := postponed(job.Delivery, 1)
		ack.effect = func() { w.tier = append(w.tier, retry) }
	case Probed:
		again := postponed(job.Delivery, 0)
		ack.effect = func() { w.tier = append(w.tier, again) }
	case ProbedInPlace:
		ack.again = postponed(job.Delivery, 0)
	case RetryInPlace:
		ack.again = postponed(job.Delivery, 1)
	default:
		ack.effect = func() { w.final[job.Delivery.Event.Id] = sequel }
	}
	w.unacked = append(w.unacked, ack)
}

func (w *world) acknowledge(i int) {
	ack := w.unacked[i]
	w.unacked = slices.Delete(w.unacked, i, i+1)
	ack.effect()
	w.s.Settle(ack.job, ack.again)
	w.collect()
}

// stepRound takes a round, or does it, or reports it done, so that anything can happen in between.
func (w *world) stepRound() {
	switch {
	case w.pgDown:
	case w.round == nil:
		w.round, _ = w.s.TakeRound()
	case !w.applied:
		w.apply(&w.round.Round)
		w.applied = true
	default:
		w.s.Applied(w.round)
		w.round, w.applied = nil, false
	}
	w.collect()
}

func (w *world) apply(r *backlog.Round) {
	for _, repayment := range r.Repay {
		if _, running := w.loans[repayment.Endpoint]; running {
			delete(w.loans, repayment.Endpoint)
			w.apply(&backlog.Round{Rewrite: repayment.Rewrite, Remove: repayment.Remove})
		}
	}
	for _, loan := range r.Lend {
		w.loans[loan.Endpoint] = time.Now().Add(loan.For)
	}
	for i := range r.Look {
		// Requests here have no time-out, so only the loans of a process that has crashed may run out.
		maps.DeleteFunc(w.loans, func(_ uuid.UUID, until time.Time) bool { return until.Before(time.Now()) && w.s.Lent() == 0 })
		r.Look[i].Running = slices.Collect(maps.Keys(w.loans))
	}
	for _, e := range r.Add {
		if w.rows[e.Key] == nil {
			w.rows[e.Key] = map[int64]backlog.Entry{}
		}
		if _, stored := w.rows[e.Key][e.Offset]; !stored {
			e.Size = 1000
			w.rows[e.Key][e.Offset], w.tails[e.Key] = e, max(w.tails[e.Key], e.Offset)
		}
	}
	for _, e := range r.Rewrite {
		if row, stored := w.rows[e.Key][e.Offset]; stored {
			row.Delivery = e.Delivery
			w.rows[e.Key][e.Offset] = row
		}
	}
	for _, e := range r.Remove {
		delete(w.rows[e.Key], e.Offset)
	}
	for i := range r.Pages {
		page := &r.Pages[i]
		for _, offset := range slices.Sorted(maps.Keys(w.rows[page.Key])) {
			if offset > page.After && len(page.Entries) < page.Limit {
				page.Entries = append(page.Entries, w.rows[page.Key][offset])
			}
		}
		page.Last = len(page.Entries) < page.Limit
	}
}

func (w *world) commit() (whole bool) {
	commits, whole := w.s.Commits(true)
	w.committed = commits[0]
	w.s.Committed(time.Now().Add(6 * time.Second))
	w.collect()
	return whole
}

func (w *world) sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
	w.tier = slices.DeleteFunc(w.tier, func(d *record.Delivery) bool {
		due := !record.Time(d.NotBefore).After(time.Now())
		if due {
			w.log = append(w.log, d)
		}
		return due
	})
	w.collect()
}

// receiver says how a request ends, once it is as old as the duration.
type receiver func(*Job) (time.Duration, Result)

func answersAfter(d time.Duration) receiver {
	return func(*Job) (time.Duration, Result) { return d, Result{Status: http.StatusOK} }
}

// tick lets a healthy deliverer work for one moment.
func (w *world) tick(d time.Duration, receive receiver) {
	w.poll(PollSize)
	w.sleep(d)
	for i, v := range slices.Backward(w.open) {
		if takes, result := receive(v.job); time.Since(v.began) >= takes {
			w.answer(i, result)
		}
	}
	for len(w.unacked) > 0 {
		w.acknowledge(len(w.unacked) - 1)
	}
	for range 3 {
		w.stepRound()
	}
	w.commit()
}

func (w *world) handOver() {
	w.s.Close([]int32{0})
	for {
		w.tick(time.Millisecond, answersAfter(0))
		if requests, writes := w.s.Unfinished([]int32{0}); requests+writes == 0 && (w.pgDown || w.s.Lent() == 0) && w.commit() {
			break
		}
	}
	w.restart()
}

// handOverAtOnce lends the lanes with open requests, and takes the partition back as its next owner would.
func (w *world) handOverAtOnce() {
	only := []int32{0}
	w.s.Close(only)
	w.s.Lend(only)
	for {
		w.tick(time.Millisecond, answersAfter(time.Hour))
		if requests, writes := w.s.Unfinished(only); requests+writes == 0 && w.commit() {
			break
		}
	}
	w.s.Assign(0, w.committed.Offset, w.committed.Metadata, false)
	w.position = max(w.committed.Offset, 0)
	w.setPostgresDown(false)
}

func (w *world) stored() (rows int) {
	for _, lane := range w.rows {
		rows += len(lane)
	}
	return rows
}
