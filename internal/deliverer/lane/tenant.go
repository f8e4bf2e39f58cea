package lane

import (
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// tenant is what a tenant's lanes have in common.
type tenant struct {
	share.Account
	name string
	// endpoints counts its active ones, on all partitions.
	endpoints int

	// waiting holds its lanes that want a slot, which take turns.
	waiting [classes][]*lane
	// open counts its requests, and queuing its lanes that had a queue at the last sweep.
	open, queuing int
	// load is the cost of its deliveries that are safe only in Kafka and not yet begun.
	load        int
	loadedBytes int

	ration
}

// tenant keeps a tenant for good, as it does an endpoint's configuration.
func (s *Scheduler) tenant(name string) *tenant {
	t := s.tenants[name]
	if t == nil {
		t = &tenant{name: name}
		s.tenants[name] = t
	}
	return t
}

func (s *Scheduler) countEndpoint(e *endpoint.Endpoint, sign int) {
	if e != nil && e.Active {
		s.tenant(e.Tenant).endpoints += sign
	}
}

// ConfigureTenants applies the limits of the tenants in which they have changed.
func (s *Scheduler) ConfigureTenants(changed map[string]share.Limits) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, limits := range changed {
		t := s.tenant(name)
		if limits.RateLimit != t.RateLimit {
			t.turns, t.nextTurn = 0, time.Time{}
		}
		t.Limits = limits
		s.giveTurns(t, time.Now())
	}
}

// full means that fanout is likely to be holding the tenant's work back.
func (s *Scheduler) full(t *tenant) bool {
	return t.load > share.Allowance(share.Window, s.memory.load, t.Weight)/2
}

// loadStep is how much must have come or gone for a report of the load to be urgent.
const loadStep = 2048

// Load is what fanout needs to know to keep this process busy and the topic short.
type Load struct {
	// Read has the offset up to which each partition has been read.
	Read map[int32]int64
	// Tenants has the cost of what waits in memory.
	Tenants map[string]int64
}

// TakeLoad returns the load as of one moment. LoadWork is signalled when it next changes, and UrgentLoad when by much.
func (s *Scheduler) TakeLoad() Load {
	s.mu.Lock()
	defer s.mu.Unlock()
	load := Load{Read: make(map[int32]int64, len(s.partitions)), Tenants: make(map[string]int64, len(s.memory.loaded))}
	for number, p := range s.partitions {
		load.Read[number] = p.tracker.Next()
	}
	for t := range s.memory.loaded {
		if t.load == 0 {
			delete(s.memory.loaded, t)
		} else {
			load.Tenants[t.name] = int64(t.load)
		}
	}
	s.memory.moved = 0
	return load
}
