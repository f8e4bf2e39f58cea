package deferred

import (
	"time"

	"github.com/hookflume/hookflume/internal/store/kafka"
)

// Stats is the queue in numbers. Work that has waited under a second is not counted.
type Stats struct {
	Tenants, Work int
	// When the oldest work began to wait, among tenants without a rate limit and among those with one.
	Oldest, OldestLimited time.Time
	// Stored counts up: the work that has been written to Postgres.
	Stored int64
}

// Stats is as of a recent Serve. It takes no lock, because Serve holds that while Kafka is out of reach.
func (q *Queue) Stats() Stats {
	if stats := q.stats.Load(); stats != nil {
		return *stats
	}
	return Stats{}
}

// count takes time in proportion to the flows.
func (q *Queue) count(now time.Time) {
	if len(q.flows) > 0 && now.Sub(q.countedAt) < evictGap {
		return
	}
	stats, counted := Stats{Stored: q.stored}, map[*tenant]bool{}
	for _, f := range q.flows {
		if f.empty() || now.Sub(f.since) < time.Second {
			continue
		}
		counted[f.tenant] = true
		stats.Work += max(f.count, 0)
		if f.tenant.RateLimit > 0 {
			stats.OldestLimited = kafka.Earlier(stats.OldestLimited, f.since)
		} else {
			stats.Oldest = kafka.Earlier(stats.Oldest, f.since)
		}
	}
	stats.Tenants, q.countedAt = len(counted), now
	q.stats.Store(&stats)
}
