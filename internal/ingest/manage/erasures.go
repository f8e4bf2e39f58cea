package manage

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Erasure is the latest erasure of a tenant, and how far it has come.
type Erasure = postgres.Erasure

// revocationDelay is how long another instance may go on publishing with a key that has been revoked.
const revocationDelay = 2*watchInterval + 200*time.Millisecond

// EraseTenant ends the tenant's keys, portal sessions, endpoints and waiting deliveries, and has its data deleted. Whatever
// happens under its name after the call belongs to a new tenant. The tenant need not be registered.
func (s *Service) EraseTenant(ctx context.Context, tenant string) (Erasure, error) {
	if err := CheckTenant("tenant", tenant); err != nil {
		return Erasure{}, err
	}
	ctx = context.WithoutCancel(ctx)
	erase := func(isRepeat bool) (Erasure, error) {
		start, err := s.startNow(ctx)
		if err != nil {
			return Erasure{}, err
		}
		erasure, err := s.parts.Store.EraseTenant(ctx, tenant, start, isRepeat)
		if err == nil {
			err = s.forgetRevoked(ctx)
		}
		return erasure, s.failed(monitor.Postgres, "tenant", err)
	}
	if _, err := erase(false); err != nil {
		return Erasure{}, err
	}
	// What the old keys publish until every instance has heard must not pass for the new tenant's.
	time.Sleep(revocationDelay)
	return erase(true)
}

// Erasure reads the tenant's latest.
func (s *Service) Erasure(ctx context.Context, tenant string) (Erasure, error) {
	if err := CheckTenant("tenant", tenant); err != nil {
		return Erasure{}, err
	}
	erasure, err := s.parts.Store.Erasure(ctx, tenant)
	return erasure, s.failed(monitor.Postgres, "erasure", err)
}

// Erasures lists the latest of each tenant.
func (s *Service) Erasures(ctx context.Context, r PageRequest) (Page[Erasure], error) {
	page, err := s.parts.Store.Erasures(ctx, bounded(r))
	return page, s.failed(monitor.Postgres, "erasure", err)
}

// Generation tells the tenant that has a name now from the erased ones that had it before.
func (s *Service) Generation(ctx context.Context, tenant string) (int64, error) {
	erasure, err := s.parts.Store.Erasure(ctx, tenant)
	if errors.Is(err, postgres.ErrNotFound) {
		return 0, nil
	}
	return erasure.Generation, s.failed(monitor.Postgres, "tenant", err)
}

// erasureWatch is what follows the unfinished erasures.
type erasureWatch struct {
	holdBack           func(tenants []string)
	unfinished, oldest prometheus.Gauge
}

func newErasureWatch(parts Parts) erasureWatch {
	rt := parts.Runtime
	return erasureWatch{
		holdBack:   parts.History.GuardErasures(),
		unfinished: rt.Metrics.NewGauge(prometheus.GaugeOpts{Name: "hookflume_erasures_unfinished", Help: "Tenants whose erasure has not finished."}),
		oldest:     rt.Metrics.NewGauge(prometheus.GaugeOpts{Name: "hookflume_erasure_seconds", Help: "Time since the oldest unfinished erasure was asked for."}),
	}
}

func (s *Service) followErasures(marks postgres.Marks) {
	s.erasures.holdBack(marks.Erasing)
	s.erasures.unfinished.Set(float64(len(marks.Erasing)))
	s.erasures.oldest.Set(marks.ErasingSeconds)
}
