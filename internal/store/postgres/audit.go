package postgres

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
)

// The actors that are not an API key's ID.
const (
	ActorAdmin  = "admin"
	ActorPortal = "portal"
	// ActorCLI is a command that goes straight to the servers, and so has no key.
	ActorCLI = "cli"
)

// Installation is the target of a change that has no other.
const Installation = "installation"

// Actor is who makes a change.
type Actor struct {
	Name string
	// Tenant and Generation are set for a tenant's key or portal session, whose changes end when that tenant is erased.
	Tenant     string
	Generation int64
}

type actorKey struct{}

// ActingAs names the actor of every change made with the context. Without it, that is ActorCLI.
func ActingAs(ctx context.Context, actor Actor) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

// Change is what the audit log is told. It must hold no secret.
type Change struct {
	// Tenant is empty for a change that only the operator may see.
	Tenant string
	// Action is a kind of thing and what happened to it, such as endpoint.created.
	Action string
	Target string
	Fields []string
}

// AuditEntry is a row of the audit log.
type AuditEntry struct {
	ID    uuid.UUID
	At    time.Time
	Actor string
	Change
}

// Note logs a change that is made outside Postgres. Call it first, so that no change is ever missing from the log.
func (s *Store) Note(ctx context.Context, c Change) error { return note(ctx, s.pool, c) }

// NoteAt is Note for a command that has no other use for Postgres.
func NoteAt(ctx context.Context, settings Settings, c Change) error {
	store, err := Open(settings)
	if err != nil {
		return err
	}
	defer store.Close()
	if err := store.CheckSchema(ctx); err != nil {
		return err
	}
	return store.Note(ctx, c)
}

// AuditSettings are for a command that can do its work without Postgres.
type AuditSettings struct {
	PostgresURL string `name:"postgres-url" help:"Postgres, for the audit log. Without it, the change is not logged."`
}

// Note logs a change that is about to be made, or else warns that it cannot.
func (s AuditSettings) Note(ctx context.Context, warnings io.Writer, c Change) error {
	if s.PostgresURL == "" {
		fmt.Fprintln(warnings, "warning: this is not in the audit log, because --postgres-url (HOOKFLUME_POSTGRES_URL) is not set")
		return nil
	}
	if err := NoteAt(ctx, Settings(s), c); err != nil {
		return fmt.Errorf("nothing was done, because the audit log cannot be written: %w", err)
	}
	return nil
}

// note logs a change in the transaction that makes it, and fails that with ErrErased if the actor has been erased since it was let in.
func note(ctx context.Context, q querier, c Change) error {
	actor, _ := ctx.Value(actorKey{}).(Actor)
	_, err := queryOne(ctx, q, pgx.RowTo[uuid.UUID], `
		INSERT INTO audit_log (actor, tenant, action, target, fields) SELECT $1, $2, $3, $4, coalesce($5::text[], '{}')
		WHERE NOT EXISTS (SELECT FROM erasures WHERE tenant = $6 AND generation > $7) RETURNING id`,
		cmp.Or(actor.Name, ActorCLI), c.Tenant, c.Action, c.Target, c.Fields, actor.Tenant, actor.Generation)
	if errors.Is(err, ErrNotFound) {
		return ErrErased
	}
	if err != nil {
		return fmt.Errorf("write to the audit log: %w", err)
	}
	return nil
}

// replaceable is a kind of thing that one request creates or replaces.
type replaceable struct {
	kind string
	// settings selects a JSON object of the fields that are set in the thing named $1, under the API's names.
	settings string
}

// put runs write, and logs what that did to the thing, if anything.
func (r replaceable) put(ctx context.Context, tx pgx.Tx, tenant, name string, write func() error) error {
	read := func() (map[string]json.RawMessage, error) {
		return queryOne(ctx, tx, pgx.RowTo[map[string]json.RawMessage], r.settings, name)
	}
	before, err := read()
	isNew := errors.Is(err, ErrNotFound)
	if err != nil && !isNew {
		return err
	}
	if err := write(); err != nil {
		return err
	}
	after, err := read()
	if err != nil {
		return err
	}
	fields := slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(before)), maps.Keys(after)))))
	c := Change{Tenant: tenant, Target: name, Fields: slices.DeleteFunc(fields, func(f string) bool { return bytes.Equal(before[f], after[f]) })}
	switch {
	case isNew:
		c.Action = r.kind + ".created"
	case len(c.Fields) > 0:
		c.Action = r.kind + ".updated"
	default:
		return nil
	}
	return note(ctx, tx, c)
}

// AuditQuery picks entries. An empty field picks all.
type AuditQuery struct {
	Tenant, Actor, Action, Target string
	Since, Until                  time.Time
}

// AuditLog lists entries.
func (s *Store) AuditLog(ctx context.Context, q AuditQuery, r PageRequest) (Page[AuditEntry], error) {
	return listing[AuditEntry]{
		query: `SELECT id, at, actor, tenant, action, target, fields FROM audit_log
			WHERE ($4 = '' OR tenant = $4) AND ($5 = '' OR actor = $5) AND ($6 = '' OR action = $6) AND ($7 = '' OR target = $7)
				AND at >= coalesce($8::timestamptz, '-infinity') AND at < coalesce($9::timestamptz, 'infinity')`,
		created: "at", key: "id", scan: pgx.RowToStructByPos[AuditEntry],
		position: func(e AuditEntry) (time.Time, string) { return e.At, e.ID.String() },
	}.page(ctx, s, r, q.Tenant, q.Actor, q.Action, q.Target, optionalTime(q.Since), optionalTime(q.Until))
}

// ExpireAuditLog deletes the entries that are older than the retention.
func (s *Store) ExpireAuditLog(ctx context.Context, retention time.Duration) error {
	return s.deleteWhere(ctx, "audit_log", `at < now() - $1::interval`, retention)
}
