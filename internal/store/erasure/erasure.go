// Package erasure finishes what postgres.EraseTenant begins: it deletes an erased tenant's rows from Postgres and ClickHouse.
//
// Every step can be repeated, and the progress is in Postgres, so any instance can go on after a crash.
package erasure

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

const (
	pollInterval = time.Second
	// settle is the pause before the second sweep, in which writes that began before the first one arrive.
	settle = time.Second
	// copyInterval is how soon a restored or emptied ClickHouse is noticed.
	copyInterval = 10 * time.Second
	// turnLife bounds one instance's turn. The lock of one that dies ends much sooner.
	turnLife = time.Hour
	// modulus is a prime that keeps a digest from overflowing.
	modulus = 1_000_000_007
)

// Eraser carries out the erasures. Those of all instances take turns.
type Eraser struct {
	Store   *postgres.Store
	History *history.Store
	Monitor *monitor.Monitor
}

// Run erases until ctx ends.
func (e Eraser) Run(ctx context.Context) {
	var copiedAt, loggedAt time.Time
	for monitor.Sleep(ctx, pollInterval) {
		server, err := e.sweep(ctx)
		if err == nil && time.Since(copiedAt) > copyInterval {
			copiedAt = time.Now()
			server, err = monitor.ClickHouse, Copy(ctx, e.Store, e.History)
		}
		if err == nil || ctx.Err() != nil {
			continue
		}
		if e.Monitor.CountFailure(server); time.Since(loggedAt) > 10*time.Second {
			loggedAt = time.Now()
			e.Monitor.Log.Warn().Err(err).Str("server", string(server)).Msg("cannot erase tenants; trying again")
		}
	}
}

// sweep deletes the rows of the erasures that are due. With an error it names the server to blame.
func (e Eraser) sweep(ctx context.Context) (monitor.Server, error) {
	due, err := e.Store.DueErasures(ctx)
	if err != nil || len(due) == 0 {
		return monitor.Postgres, err
	}
	release, err := e.Store.LockEndpoint(ctx, postgres.ErasureLock, 0, turnLife)
	if errors.Is(err, postgres.ErrLocked) {
		return monitor.Postgres, nil
	} else if err != nil {
		return monitor.Postgres, err
	}
	defer release()
	// Another instance may have had a turn just now.
	if due, err = e.Store.DueErasures(ctx); err != nil || len(due) == 0 {
		return monitor.Postgres, err
	}
	if err := e.Store.SweepErased(ctx, due); err != nil {
		return monitor.Postgres, err
	}
	if err := copyMissing(ctx, e.Store, e.History, due); err != nil {
		return monitor.ClickHouse, err
	}
	for _, erasure := range due {
		if server, err := e.noteForgotten(ctx, erasure); err != nil {
			return server, err
		}
	}
	tenants, generations := postgres.ErasureKeys(due)
	if err := e.History.Erase(ctx, tenants, generations); err != nil {
		return monitor.ClickHouse, err
	}
	finished, err := e.Store.SweptHistory(ctx, due, settle)
	for _, tenant := range finished {
		e.Monitor.Log.Info().Str("tenant", tenant).Msg("tenant erased")
	}
	return monitor.Postgres, err
}

// noteForgotten adds to an unfinished erasure the endpoints that only history knows, because Postgres was restored to a
// time before them.
func (e Eraser) noteForgotten(ctx context.Context, erasure postgres.Erasure) (monitor.Server, error) {
	if !erasure.FinishedAt.IsZero() {
		return monitor.ClickHouse, nil
	}
	others, err := e.History.UnerasedEndpoints(ctx, erasure.Tenant)
	if err != nil || len(others) == 0 {
		return monitor.ClickHouse, err
	}
	forgotten, err := e.Store.UnknownEndpoints(ctx, others)
	if err != nil || len(forgotten) == 0 {
		return monitor.Postgres, err
	}
	return monitor.ClickHouse, e.History.NoteErasures(ctx, []history.Erasure{{Tenant: erasure.Tenant, Generation: erasure.Generation, Endpoints: forgotten}})
}

// Copy gives ClickHouse the erasures that it lacks, as it does when it is new or was restored from a backup, and has
// their history erased again. It does not ask ClickHouse unless somebody has been erased.
func Copy(ctx context.Context, store *postgres.Store, h *history.Store) error {
	wanted, err := store.ErasuresDigest(ctx, modulus)
	if err != nil || wanted == 0 {
		return err
	}
	if has, err := h.ErasuresDigest(ctx, modulus); err != nil || has == wanted {
		return err
	}
	for after := ""; ; {
		page, err := store.ErasuresAfter(ctx, after)
		if err != nil || len(page) == 0 {
			return err
		}
		if err := copyMissing(ctx, store, h, page); err != nil {
			return err
		}
		after = page[len(page)-1].Tenant
	}
}

func copyMissing(ctx context.Context, store *postgres.Store, h *history.Store, erasures []postgres.Erasure) error {
	tenants, _ := postgres.ErasureKeys(erasures)
	noted, err := h.Generations(ctx, tenants...)
	missing := slices.DeleteFunc(slices.Clone(erasures), func(e postgres.Erasure) bool { return noted[e.Tenant] >= e.Generation })
	if err != nil || len(missing) == 0 {
		return err
	}
	// This comes first, since after the copy nothing shows that it was missing.
	if err := store.ReopenErasures(ctx, missing); err != nil {
		return err
	}
	copies := make([]history.Erasure, len(missing))
	for i, e := range missing {
		copies[i] = history.Erasure{Tenant: e.Tenant, Generation: e.Generation}
		if copies[i].Endpoints, err = store.ErasedEndpoints(ctx, e.Tenant); err != nil {
			return err
		}
	}
	return h.NoteErasures(ctx, copies)
}
