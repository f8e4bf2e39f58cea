package manage

import (
	"context"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

// EndpointHours counts the last 24 hours of attempts, for each of the tenant's endpoints that had any.
func (s *Service) EndpointHours(ctx context.Context, tenant string, now time.Time) (map[uuid.UUID][]history.Hour, error) {
	hours, err := s.parts.History.EndpointHours(ctx, tenant, now)
	return hours, s.failed(monitor.ClickHouse, "endpoint", err)
}

// Traffic sums up the attempts of all tenants until now, for the operator.
func (s *Service) Traffic(ctx context.Context, since time.Time, step time.Duration) ([]history.Point, error) {
	points, err := s.parts.History.Traffic(ctx, since, time.Now(), step)
	return points, s.failed(monitor.ClickHouse, "traffic", err)
}

// WorstEndpoints lists the endpoints of all tenants that have failed most, for the operator.
func (s *Service) WorstEndpoints(ctx context.Context, since time.Time, limit int) ([]history.EndpointSummary, error) {
	worst, err := s.parts.History.WorstEndpoints(ctx, since, limit)
	return worst, s.failed(monitor.ClickHouse, "endpoint", err)
}

// Search finds an event ID or a delivery ID among all tenants, for the operator.
func (s *Service) Search(ctx context.Context, id string, limit int) (history.Matches, error) {
	if err := checkText("id", id, maxName); err != nil {
		return history.Matches{}, err
	}
	matches, err := s.parts.History.Search(ctx, id, limit)
	return matches, s.failed(monitor.ClickHouse, "event", err)
}
