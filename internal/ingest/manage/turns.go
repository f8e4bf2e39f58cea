package manage

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

const (
	// maxRecoveries bounds the memory that recoveries take together: each holds a page of events.
	maxRecoveries = 12
	// maxTenantRecoveries leaves some of them to other tenants.
	maxTenantRecoveries = 8
	turnTimeout         = 15 * time.Second
)

const stillRecovering = "an earlier redelivery or replay is still running; try again later"

// takeTurn lets one recovery run for an endpoint at a time, so that a request made twice sends nothing twice.
func (s *Service) takeTurn(ctx context.Context, tenant string, id uuid.UUID) (*turn, error) {
	t, err := s.recoveries.take(ctx, tenant, id)
	if err != nil {
		return nil, err
	}
	unlock, err := s.parts.Store.LockEndpoint(ctx, id, turnTimeout, RecoveryTimeout)
	if err == nil {
		t.unlock = unlock
		return t, nil
	}
	t.release()
	if errors.Is(err, postgres.ErrLocked) {
		return nil, Unavailable(stillRecovering)
	}
	return nil, s.failed(monitor.Postgres, "endpoint", err)
}

// turns queues this instance's recoveries, so that those which wait for each other do not poll Postgres.
type turns struct {
	mu      sync.Mutex
	running map[uuid.UUID]bool
	tenants map[string]*tenantTurns
	// freed is closed and replaced whenever a recovery ends.
	freed chan struct{}
}

type tenantTurns struct {
	running int
	// reading holds a token while one of them reads history. They take turns a page at a time, so that a tenant gets no
	// more of ClickHouse and of this instance by recovering many endpoints at once.
	reading chan struct{}
}

// turn is one running recovery.
type turn struct {
	turns   *turns
	tenant  string
	id      uuid.UUID
	shared  *tenantTurns
	reading bool
	unlock  func()
}

func newTurns() *turns {
	return &turns{running: map[uuid.UUID]bool{}, tenants: map[string]*tenantTurns{}, freed: make(chan struct{})}
}

func (t *turns) take(ctx context.Context, tenant string, id uuid.UUID) (*turn, error) {
	ctx, cancel := context.WithTimeout(ctx, turnTimeout)
	defer cancel()
	for {
		taken, freed := t.tryTake(tenant, id)
		if taken != nil {
			return taken, nil
		}
		select {
		case <-freed:
		case <-ctx.Done():
			return nil, Unavailable(stillRecovering)
		}
	}
}

func (t *turns) tryTake(tenant string, id uuid.UUID) (taken *turn, freed <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	shared := cmp.Or(t.tenants[tenant], &tenantTurns{reading: make(chan struct{}, 1)})
	if t.running[id] || len(t.running) == maxRecoveries || shared.running == maxTenantRecoveries {
		return nil, t.freed
	}
	shared.running++
	t.running[id], t.tenants[tenant] = true, shared
	return &turn{turns: t, tenant: tenant, id: id, shared: shared, unlock: func() {}}, nil
}

// awaitPage returns when the recovery may read its next page, after those of the tenant's others that were waiting.
func (t *turn) awaitPage(ctx context.Context) error {
	t.endPage()
	select {
	case t.shared.reading <- struct{}{}:
		t.reading = true
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t *turn) endPage() {
	if t.reading {
		t.reading = false
		<-t.shared.reading
	}
}

func (t *turn) release() {
	t.endPage()
	t.unlock()
	t.turns.mu.Lock()
	defer t.turns.mu.Unlock()
	delete(t.turns.running, t.id)
	if t.shared.running--; t.shared.running == 0 {
		delete(t.turns.tenants, t.tenant)
	}
	close(t.turns.freed)
	t.turns.freed = make(chan struct{})
}
