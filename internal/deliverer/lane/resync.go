package lane

import (
	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/share"
)

// Resync comes before a whole configuration is applied, when Postgres may have gone back in time. It adds to the changes
// the removal of all that they leave out, and has every backlog claimed and read afresh.
func (s *Scheduler) Resync(whole *postgres.Changes) {
	s.mu.Lock()
	defer s.mu.Unlock()
	resets := make(map[uuid.UUID]uint32, len(whole.Endpoints))
	for _, e := range whole.Endpoints {
		resets[e.ID] = e.HealthResets
	}
	for id := range s.endpoints {
		if _, kept := resets[id]; !kept {
			whole.Endpoints = append(whole.Endpoints, &endpoint.Endpoint{ID: id, Deleted: true})
		}
	}
	for name, t := range s.tenants {
		if _, kept := whole.Tenants[name]; !kept && t.Limits != (share.Limits{}) {
			whole.Tenants[name] = share.Limits{}
		}
	}
	for _, p := range s.partitions {
		p.claimed = false
		for id, l := range p.lanes {
			l.resets = min(l.resets, resets[id])
		}
	}
	signal(s.BacklogWork)
}
