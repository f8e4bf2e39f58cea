package history

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"

	"github.com/hookflume/hookflume/schemas"
)

var (
	// ErrNotMigrated means that the database is missing or older than this program.
	ErrNotMigrated = errors.New("the ClickHouse schema is missing or out of date: run `hookflume migrate`")
	// ErrNewerSchema means that a later release has migrated the database.
	ErrNewerSchema = errors.New("the ClickHouse schema is newer than this program: upgrade Hookflume")
)

// Server error codes.
const (
	codeUnknownTable    = 60
	codeUnknownDatabase = 81
)

const createVersions = `CREATE TABLE IF NOT EXISTS schema_versions ${on_cluster} (version UInt32, applied_at DateTime('UTC') DEFAULT now())
ENGINE = ${replicated}MergeTree${replica_args} ORDER BY version`

// MigrateOptions are the choices made when tables are created or upgraded.
type MigrateOptions struct {
	// Retention is how long after its publishing an event is kept, with its deliveries and attempts. Whole days
	// are dropped, so a row may stay a day longer. Zero gives a new database 90 days and leaves another as it is, so
	// that an upgrade which forgets the setting deletes nothing.
	Retention time.Duration
	// Cluster names a ClickHouse cluster, every host of which then holds a replica. It cannot be changed later.
	Cluster string
	// Fsync says whether an insert reaches the disk before it returns. Nil turns that on, unless it was turned off before.
	Fsync *bool
}

// Migrate creates the database if need be, brings its schema up to date and applies the retention. It is safe to run
// again, after a failure too, but the caller must keep two from running at once.
func Migrate(ctx context.Context, url string, opts MigrateOptions) error {
	if opts.Retention != 0 && opts.Retention < time.Second || opts.Retention > 100*365*24*time.Hour {
		return fmt.Errorf("a retention of %s is out of range: give from 1s to 100 years", opts.Retention)
	}
	if opts.Cluster != "" && !plainName.MatchString(opts.Cluster) {
		return fmt.Errorf("the ClickHouse cluster name %q may contain only letters, digits, '_', '.' and '-'", opts.Cluster)
	}
	s, err := Open(url)
	if err != nil {
		return err
	}
	defer s.Close()
	if opts.Cluster == "" {
		return s.migrate(ctx, opts)
	}
	host, err := s.joinReplicas(ctx)
	if err != nil {
		return err
	}
	// A replica that has just joined may not have the rows of schema_versions yet.
	return s.onHost(host, s.options.Auth.Database, func(h *Store) error {
		if err := h.migrate(ctx, opts); err != nil {
			return err
		}
		return h.checkMembers(ctx, opts.Cluster)
	})
}

func (s *Store) migrate(ctx context.Context, opts MigrateOptions) error {
	if err := s.checkReplication(ctx, opts.Cluster); err != nil {
		return err
	}
	fill := placeholders(opts.Cluster)
	if err := s.execOutside(ctx, fill.Replace("CREATE DATABASE IF NOT EXISTS `${database}` ${on_cluster}")); err != nil {
		return fmt.Errorf("create the ClickHouse database: %w", err)
	}
	if err := s.upgrade(ctx, fill); err != nil {
		return err
	}
	if err := s.applyFsync(ctx, opts.Fsync, fill); err != nil {
		return err
	}
	return s.applyRetention(ctx, opts.Retention, fill)
}

// DropDatabase deletes the URL's database, with all its history, from the one server that the URL names.
func DropDatabase(ctx context.Context, url string) error {
	s, err := Open(url)
	if err != nil {
		return err
	}
	defer s.Close()
	if err := s.execOutside(ctx, "DROP DATABASE IF EXISTS `${database}` SYNC"); err != nil {
		return fmt.Errorf("drop the ClickHouse database: %w", err)
	}
	return nil
}

// execOutside runs a statement about the URL's database, which need not exist.
func (s *Store) execOutside(ctx context.Context, statement string) error {
	options := *s.options
	options.Auth.Database = "system"
	outside, err := open(&options)
	if err != nil {
		return err
	}
	defer outside.Close()
	return outside.conn.Exec(ctx, strings.ReplaceAll(statement, "${database}", s.options.Auth.Database))
}

// CheckSchema returns nil when the database has exactly the schema that this program was built for.
func (s *Store) CheckSchema(ctx context.Context) error {
	all, err := migrations()
	if err != nil {
		return err
	}
	version, err := s.schemaVersion(ctx)
	switch {
	case err != nil:
		return err
	case version < len(all):
		return ErrNotMigrated
	case version > len(all):
		return ErrNewerSchema
	}
	return nil
}

// placeholders fills in what differs between a single server and a cluster.
func placeholders(cluster string) *strings.Replacer {
	if cluster == "" {
		return strings.NewReplacer("${on_cluster}", "", "${replicated}", "", "${replica_args}", "")
	}
	// The path has no {shard}: the views need all rows on one host.
	return strings.NewReplacer(
		"${on_cluster}", "ON CLUSTER `"+cluster+"`",
		"${replicated}", "Replicated",
		"${replica_args}", "('/clickhouse/hookflume/{uuid}', '{replica}')",
	)
}

// migrations returns the statements of each file in order. A schema's version is the number of files applied.
func migrations() ([][]string, error) {
	names, err := fs.Glob(schemas.ClickHouse, "clickhouse/*.sql")
	if err != nil {
		return nil, err
	}
	all := make([][]string, len(names))
	for i, name := range names {
		text, err := fs.ReadFile(schemas.ClickHouse, name)
		if err != nil {
			return nil, err
		}
		all[i] = splitStatements(string(text))
	}
	return all, nil
}

func splitStatements(text string) []string {
	var statements []string
	var current strings.Builder
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if strings.HasPrefix(line, "--") {
			continue
		}
		line, isLast := strings.CutSuffix(line, ";")
		current.WriteString(line + "\n")
		if isLast {
			statements = append(statements, strings.TrimSpace(current.String()))
			current.Reset()
		}
	}
	return statements
}

func (s *Store) schemaVersion(ctx context.Context) (int, error) {
	version, err := selectOne(ctx, s, "SELECT max(version) FROM schema_versions", nil, scanValue[uint32])
	if hasCode(err, codeUnknownDatabase, codeUnknownTable) {
		return 0, nil
	}
	return int(version), err
}

func (s *Store) upgrade(ctx context.Context, fill *strings.Replacer) error {
	version, err := s.schemaVersion(ctx)
	if err != nil {
		return err
	}
	all, err := migrations()
	if err != nil {
		return err
	}
	if version > len(all) {
		return ErrNewerSchema
	}
	for ; version < len(all); version++ {
		for _, statement := range slices.Concat([]string{createVersions}, all[version]) {
			if err := s.conn.Exec(ctx, fill.Replace(statement)); err != nil {
				return fmt.Errorf("apply ClickHouse migration %d: %w", version+1, err)
			}
		}
		err := s.conn.Exec(ctx, "INSERT INTO schema_versions (version) SELECT {version:UInt32}", clickhouse.Named("version", version+1))
		if err != nil {
			return fmt.Errorf("note ClickHouse migration %d: %w", version+1, err)
		}
	}
	return nil
}

// checkReplication refuses to mix replicated and plain tables in one database.
func (s *Store) checkReplication(ctx context.Context, cluster string) error {
	engine, err := s.engineOf(ctx, "schema_versions")
	isReplicated := strings.HasPrefix(engine, "Replicated")
	switch {
	case errors.Is(err, ErrNotFound) || hasCode(err, codeUnknownDatabase):
		return nil
	case err != nil:
		return err
	case isReplicated && cluster == "":
		return errors.New("the ClickHouse tables are replicated: name their cluster in HOOKFLUME_CLICKHOUSE_CLUSTER")
	case !isReplicated && cluster != "":
		return errors.New("the ClickHouse tables were made for a single server: unset HOOKFLUME_CLICKHOUSE_CLUSTER, or use a new database")
	}
	return nil
}

func (s *Store) engineOf(ctx context.Context, table string) (string, error) {
	return selectOne(ctx, s, "SELECT engine_full FROM system.tables WHERE database = currentDatabase() AND name = {table:String}",
		params{"table": table}, scanValue[string])
}

func hasCode(err error, codes ...int32) bool {
	exception, ok := errors.AsType[*clickhouse.Exception](err)
	return ok && slices.Contains(codes, exception.Code)
}
