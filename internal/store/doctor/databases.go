package doctor

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

const useSameRelease = "Run the same release everywhere, and its `hookflume migrate`."

func (n *notes) postgres(ctx context.Context, s Settings) {
	const check, remedy = "Postgres", "Check the host, user, password and database in --postgres-url."
	store, err := postgres.Open(s.Postgres)
	if !n.passes(check, err, remedy) {
		return
	}
	defer store.Close()
	var version int
	var readOnly bool
	var denied []string
	var now time.Time
	asked := time.Now()
	err = store.Pool().QueryRow(ctx, `
		SELECT current_setting('server_version_num')::int / 10000, current_setting('transaction_read_only')::bool, clock_timestamp(),
			ARRAY(SELECT relname::text FROM pg_class WHERE relkind = 'r' AND relnamespace = to_regnamespace(current_schema())
				AND NOT (SELECT bool_and(has_table_privilege(pg_class.oid, p)) FROM unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) p) ORDER BY 1)`,
	).Scan(&version, &readOnly, &now, &denied)
	switch {
	case !n.passes(check, err, remedy):
		return
	case version < 15:
		n.add(Fault, check, "Upgrade it to 15 or later.", "it is version %d", version)
	case readOnly:
		n.add(Fault, check, "Point --postgres-url at the primary.", "it is a standby, or otherwise read-only")
	case len(denied) > 0:
		n.add(Warning, check, "Grant SELECT, INSERT, UPDATE and DELETE on those that are Hookflume's.", "this user cannot fully use the tables %s", strings.Join(denied, ", "))
	default:
		n.ok(check, "version %d, writable", version)
	}
	n.clock(check, asked, now)
	if !n.passes("Postgres schema", store.CheckSchema(ctx), useSameRelease) {
		return
	}
	n.ok("Postgres schema", "it is this release's")
	if n.passes("master key", store.CheckKeys(ctx, s.Keys), "Give every stage the key that this installation was set up with.") {
		n.ok("master key", "it fits the database")
	}
}

func (n *notes) clickHouse(ctx context.Context, s Settings) {
	const check, remedy = "ClickHouse", "Check the host, native port, user and password in --clickhouse-url."
	store, err := history.Open(s.History.ClickHouseURL)
	if !n.passes(check, err, remedy) {
		return
	}
	defer store.Close()
	switch err := store.CheckSchema(ctx); {
	case errors.Is(err, history.ErrNotMigrated) || errors.Is(err, history.ErrNewerSchema):
		n.add(Fault, "ClickHouse schema", useSameRelease, "%v", err)
		return
	case !n.passes(check, err, remedy):
		return
	}
	asked := time.Now()
	server, err := store.Describe(ctx)
	var year, month int
	_, _ = fmt.Sscanf(server.Version, "%d.%d", &year, &month) // anything else counts as too old
	switch {
	case !n.passes(check, err, remedy):
		return
	case year*100+month < 2508:
		n.add(Fault, check, "Upgrade it to 25.8 or later.", "it is version %s", server.Version)
	case !server.MayInsert:
		n.add(Fault, check, "Grant INSERT on the database to the recorder's user.", "this user may not insert history")
	default:
		n.ok(check, "version %s, writable", server.Version)
	}
	n.clock(check, asked, server.Now)
	n.ok("ClickHouse schema", "it is this release's")
}
