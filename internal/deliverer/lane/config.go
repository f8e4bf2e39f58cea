package lane

import (
	"sync"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/filter"
	"github.com/hookflume/hookflume/internal/webhook/profile"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// Configure applies the changes up to a version. Profiles is nil if they have not changed.
func (s *Scheduler) Configure(version int64, changed []*endpoint.Endpoint, profiles map[string]*profile.Profile) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.version, s.configFailing = version, false
	for _, e := range changed {
		s.countEndpoint(s.endpoints[e.ID], -1)
		s.countEndpoint(e, 1)
		s.endpoints[e.ID] = e
		if e.Deleted {
			delete(s.endpoints, e.ID)
		}
	}
	now := time.Now()
	if profiles != nil {
		s.profiles = profiles
	}
	for _, p := range s.partitions {
		if profiles != nil {
			for _, l := range p.lanes {
				s.retarget(l, now)
			}
			continue
		}
		for _, e := range changed {
			if l := p.lanes[e.ID]; l != nil {
				s.retarget(l, now)
			}
		}
	}
}

// ConfigFailed says that the configuration cannot be read, until the next Configure.
func (s *Scheduler) ConfigFailed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.configFailing = true
}

// Behind reports whether a newer configuration than the scheduler's is to be had.
func (s *Scheduler) Behind(version int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return version > s.version && !s.configFailing
}

func (s *Scheduler) target(l *lane) *Target {
	e := s.endpoints[l.key.Endpoint]
	if e == nil || s.profiles[e.Profile] == nil {
		return nil
	}
	t := &Target{Endpoint: e, Profile: s.profiles[e.Profile]}
	t.Open = sync.OnceValues(func() (*Opened, error) {
		c, err := s.open(e)
		return &Opened{c, t.Profile.Signer(c.Secrets, c.Headers)}, err
	})
	if e.Transform != "" {
		t.Transform = sync.OnceValues(func() (*filter.Transform, error) { return filter.CompileTransform(e.Transform) })
	}
	return t
}

func (s *Scheduler) retarget(l *lane, now time.Time) {
	before := l.target
	l.target = s.target(l)
	switch {
	case l.target == nil:
		l.pace, l.health = pace{}, health{}
	case before != nil:
		was, is := before.Endpoint, l.target.Endpoint
		if is.Epoch != was.Epoch || is.URL != was.URL || is.Ordered != was.Ordered {
			l.pace = pace{nextByRate: l.nextByRate}
		}
		if is.Epoch != was.Epoch {
			l.expiresAt = now // what is stored has ended, and need not wait for the rate limit to be cleared away
		}
		if is.Batch != was.Batch || is.URL != was.URL {
			l.batching = batching{}
		}
		if is.RateLimit != was.RateLimit {
			l.nextByRate = time.Time{}
		}
	}
	if l.target != nil && l.target.Endpoint.HealthResets > l.resets {
		l.resume(now)
		l.health = health{resets: l.target.Endpoint.HealthResets, Health: endpoint.Health{ResumedAt: l.ResumedAt}}
	}
	s.advance(l, now)
}

// standing is what the configuration says of a delivery.
type standing int

const (
	current standing = iota
	// ended: its endpoint has been disabled or deleted since. History learns that from the end of the epoch.
	ended
	// unknown: it was made under a configuration that has not been read yet.
	unknown
)

func (s *Scheduler) standing(l *lane, d *record.Delivery) standing {
	switch {
	case l.target != nil && d.Epoch < l.target.Endpoint.Epoch:
		return ended
	case l.target != nil && d.Epoch == l.target.Endpoint.Epoch && l.target.Endpoint.Active:
		return current
	case d.ConfigVersion > s.version:
		return unknown
	default:
		return ended
	}
}
