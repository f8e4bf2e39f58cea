package manage

import (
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
	maxRecoveries = 8
	turnTimeout   = 15 * time.Second
)

const stillRecovering = "an earlier redelivery or replay is still running; try again later"

// takeTurn lets one recovery run for an endpoint at a time, so that a request made twice sends nothing twice.
func (s *Service) takeTurn(ctx context.Context, id uuid.UUID) (release func(), err error) {
	leave, err := s.recoveries.take(ctx, id)
	if err != nil {
		return nil, err
	}
	unlock, err := s.parts.Store.LockEndpoint(ctx, id, turnTimeout, RecoveryTimeout)
	if err == nil {
		return func() { unlock(); leave() }, nil
	}
	leave()
	if errors.Is(err, postgres.ErrLocked) {
		return nil, Unavailable(stillRecovering)
	}
	return nil, s.failed(monitor.Postgres, "endpoint", err)
}

// turns queues this instance's recoveries, so that those which wait for each other hold no connection.
type turns struct {
	mu      sync.Mutex
	running map[uuid.UUID]bool
	// freed is closed and replaced whenever a recovery ends.
	freed chan struct{}
}

func newTurns() *turns {
	return &turns{running: map[uuid.UUID]bool{}, freed: make(chan struct{})}
}

func (t *turns) take(ctx context.Context, id uuid.UUID) (release func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, turnTimeout)
	defer cancel()
	for {
		t.mu.Lock()
		free, freed := !t.running[id] && len(t.running) < maxRecoveries, t.freed
		if free {
			t.running[id] = true
		}
		t.mu.Unlock()
		if free {
			return func() { t.release(id) }, nil
		}
		select {
		case <-freed:
		case <-ctx.Done():
			return nil, Unavailable(stillRecovering)
		}
	}
}

func (t *turns) release(id uuid.UUID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.running, id)
	close(t.freed)
	t.freed = make(chan struct{})
}
