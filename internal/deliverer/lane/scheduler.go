// Package lane decides which delivery is sent when. It does no I/O: the deliverer feeds it records, configuration and
// results, and carries out the jobs and backlog rounds that it asks for.
//
// Each endpoint has a lane on each partition that carries its records. A delivery in a lane is always safe in one of
// two places: in Kafka, with its offset held open, or in the backlog. It leaves them only once it is settled, which
// means that Kafka has acknowledged its outcome and any retry.
package lane

import (
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/filter"
	"github.com/hookflume/hookflume/internal/webhook/profile"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Options configure a Scheduler.
type Options struct {
	// MaxRequests caps the open requests of all lanes. A large payload counts as several.
	MaxRequests int
	// Concurrency is that of an endpoint that sets none.
	Concurrency int
	// MaxAge is how long a delivery may wait in the backlog.
	MaxAge time.Duration
	// MaxPause caps how long one Retry-After holds up a whole lane.
	MaxPause time.Duration
	// Start carries out a job. It is called with the scheduler locked, so it must only hand the job on.
	Start func(*Job)
	// Runnable counts the goroutines that wait for one of the process's Cores.
	Runnable func() int
	Cores    int
	// Flush asks for what jobs have written to be sent to Kafka now. It is called with the scheduler locked.
	Flush func()
}

// Target is an endpoint's configuration at one moment.
type Target struct {
	Endpoint *endpoint.Endpoint
	Profile  *profile.Profile
	// Open decrypts on its first call.
	Open func() (*Opened, error)
	// Transform compiles on its first call. It is nil if the endpoint has none.
	Transform func() (*filter.Transform, error)
}

// Opened is what it takes to make an endpoint's requests.
type Opened struct {
	endpoint.Credentials
	Signer *profile.Signer
}

// Action is what a job asks for.
type Action int

const (
	// Send makes an attempt. Finish follows, and then Settle.
	Send Action = iota
	// Park puts the delivery in a retry tier without an attempt. Settle follows.
	Park
	// Expire ends a delivery that has waited too long. Settle follows.
	Expire
	// Mention tells history of a request that has been open for a while. Nothing follows.
	Mention
)

// Job is one piece of I/O for one delivery, which it must not change.
type Job struct {
	Action   Action
	Delivery *record.Delivery
	// Target is set for Send.
	Target *Target
	// Riders are the further members of a batch. Finish covers them, and each is settled by itself.
	Riders []*Job
	// Sequel is set by Finish.
	Sequel Sequel
	item   *item
}

// Members yields the job and then its riders.
func (j *Job) Members(yield func(*Job) bool) {
	for i, more := 0, yield(j); more && i < len(j.Riders); i++ {
		more = yield(j.Riders[i])
	}
}

// Scheduler is safe for concurrent use.
type Scheduler struct {
	options Options
	open    func(*endpoint.Endpoint) (endpoint.Credentials, error)

	// Each has room for one signal, which says that there is work for the goroutine that listens.
	BacklogWork, CommitWork, HealthWork, TurnWork, LoadWork, UrgentLoad, Room chan struct{}

	// mu guards everything below, and every partition, lane and item.
	mu sync.Mutex

	version   int64
	endpoints map[uuid.UUID]*endpoint.Endpoint
	profiles  map[string]*profile.Profile
	tenants   map[string]*tenant

	partitions map[int32]*partition
	slots      slots
	memory     memory
	wantsRoom  bool
	// settlingBytes is what has begun to settle since the last Flush.
	settlingBytes int

	// active holds the lanes with a queue or an open request, and some that had one since the last sweep.
	active   []*lane
	sweeper  *time.Timer
	sweeping bool
	// prunedAt is when idle lanes were last removed, and busyAt when the process was last short of CPU.
	prunedAt, busyAt time.Time
	// heldBackAt is when fetching last had to wait, and bystanderAt when a lane with nothing to do last suffered by it.
	heldBackAt, bystanderAt time.Time

	// toWrite and toRead hold the lanes with work for the next backlog round.
	toWrite, toRead []*lane
	// Either means that Postgres is out of reach.
	configFailing, backlogFailing bool

	// lent counts the lanes on loan, and loansSeenAt is when those of earlier owners were last asked after.
	lent        int
	loansSeenAt time.Time

	toAsk    []*tenant
	toReport []*lane
	stats    Stats
}

// New makes a scheduler that opens an endpoint's credentials with the given function.
func New(options Options, open func(*endpoint.Endpoint) (endpoint.Credentials, error)) *Scheduler {
	s := &Scheduler{
		options: options, open: open,
		BacklogWork: make(chan struct{}, 1), CommitWork: make(chan struct{}, 1), HealthWork: make(chan struct{}, 1), Room: make(chan struct{}, 1),
		TurnWork: make(chan struct{}, 1), LoadWork: make(chan struct{}, 1), UrgentLoad: make(chan struct{}, 1),
		tenants:    map[string]*tenant{},
		endpoints:  map[uuid.UUID]*endpoint.Endpoint{},
		partitions: map[int32]*partition{},
		slots:      slots{capacity: options.MaxRequests, cpu: newCPULimit(options.Cores)},
	}
	s.memory = memory{loaded: map[*tenant]struct{}{}, some: s.LoadWork, much: s.UrgentLoad}
	s.sweeper = time.AfterFunc(time.Hour, s.sweep)
	s.sweeper.Stop()
	return s
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Stats is the scheduler's state in numbers.
type Stats struct {
	Lanes, Backlogged, Suspended, Slowed int
	// Open and Queued count deliveries in memory, and Bytes is what all deliveries there take.
	Open, Queued, Bytes int
	// Stored and Parked count up: deliveries written to the backlog, and put in a tier in place of that.
	Stored, Parked int64
	// Starved is when the oldest delivery went to the backlog, among those that wait for this process and not for their receiver.
	Starved time.Time
}

// Stats takes time in proportion to the lanes.
func (s *Scheduler) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	for _, p := range s.partitions {
		stats.Lanes += len(p.lanes)
		for _, l := range p.lanes {
			if l.backlogged {
				stats.Backlogged++
			}
			if l.starved() {
				stats.Starved = kafka.Earlier(stats.Starved, l.queue[0].queuedAt)
			}
			if l.suspended() {
				stats.Suspended++
			}
			if l.slowedDown() {
				stats.Slowed++
			}
		}
	}
	stats.Open, stats.Queued = s.memory.count[sending], s.memory.count[held]+s.memory.count[loaded]
	for _, bytes := range s.memory.bytes {
		stats.Bytes += bytes
	}
	return stats
}
