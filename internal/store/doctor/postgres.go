package doctor

import (
	"context"
	"io/fs"
	"regexp"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/schemas"
)

func (n *notes) postgres(ctx context.Context, s Settings) {
	const check, remedy = "Postgres", "Check the host, user, password and database in --postgres-url."
	store, err := postgres.Open(s.Postgres)
	if !n.passes(check, err, remedy) {
		return
	}
	defer store.Close()
	var version int
	var readOnly, durable bool
	var denied []string
	var now time.Time
	asked := time.Now()
	err = store.Pool().QueryRow(ctx, `
		SELECT current_setting('server_version_num')::int / 10000, current_setting('transaction_read_only')::bool,
			current_setting('fsync')::bool AND current_setting('synchronous_commit') <> 'off', clock_timestamp(),
			ARRAY(SELECT name FROM unnest($1::text[]) name
				WHERE NOT (SELECT bool_and(has_table_privilege(to_regclass(name), p)) FROM unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) p) ORDER BY 1)`,
		ownTables(),
	).Scan(&version, &readOnly, &durable, &now, &denied)
	switch {
	case !n.passes(check, err, remedy):
		return
	case version < 15:
		n.add(Fault, check, "Upgrade it to 15 or later.", "it is version %d", version)
	case readOnly:
		n.add(Fault, check, "Point --postgres-url at the primary.", "it is a standby, or otherwise read-only")
	case len(denied) > 0:
		n.add(Fault, check, "Grant SELECT, INSERT, UPDATE and DELETE on them.", "this user cannot fully use the tables %s", strings.Join(denied, ", "))
	case !durable:
		n.add(Warning, check, "Turn both on.", "fsync or synchronous_commit is off, so a crash can lose backlog and deferred work")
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

var createTable = regexp.MustCompile(`(?m)^CREATE (?:UNLOGGED )?TABLE (\w+)`)

// ownTables tells Hookflume's tables from any others in its database.
func ownTables() (tables []string) {
	migrations, _ := fs.Glob(schemas.Postgres, "postgres/*.sql") // embedded files cannot fail
	for _, name := range migrations {
		text, _ := schemas.Postgres.ReadFile(name)
		for _, match := range createTable.FindAllStringSubmatch(string(text), -1) {
			tables = append(tables, match[1])
		}
	}
	return tables
}
