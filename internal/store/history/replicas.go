package history

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

// Replica is what one host of the URL says of its replicated tables.
type Replica struct {
	Host string
	// Err is why the host could not be asked.
	Err error
	// Tables is empty on a host that has not joined.
	Tables map[string]ReplicatedTable
}

// ReplicatedTable is a row of system.replicas.
type ReplicatedTable struct {
	// Path is in Keeper. Tables with different paths share no rows.
	Path          string
	ReadOnly      bool
	Delay         time.Duration
	Total, Active int
}

// Separate reports whether one of the replica's tables shares no rows with the other's table of that name.
func (r Replica) Separate(other Replica) bool {
	for name, table := range r.Tables {
		if theirs, ok := other.Tables[name]; ok && theirs.Path != table.Path {
			return true
		}
	}
	return false
}

// Fullest is the first of the replicas with the most tables.
func Fullest(replicas []Replica) Replica {
	return slices.MaxFunc(replicas, func(a, b Replica) int { return len(a.Tables) - len(b.Tables) })
}

// Replicas asks every host of the URL, and changes nothing. It returns none if the tables are not replicated.
func (s *Store) Replicas(ctx context.Context) ([]Replica, error) {
	engine, err := s.engineOf(ctx, "schema_versions")
	if err != nil || !strings.HasPrefix(engine, "Replicated") {
		return nil, err
	}
	return s.askReplicas(ctx), nil
}

func (s *Store) askReplicas(ctx context.Context) []Replica {
	replicas := make([]Replica, len(s.options.Addr))
	for i, host := range s.options.Addr {
		r := Replica{Host: host, Tables: map[string]ReplicatedTable{}}
		r.Err = s.onHost(host, "system", func(h *Store) error {
			return h.eachRow(ctx, `
				SELECT table, zookeeper_path, toBool(is_readonly), toInt64(absolute_delay), toInt64(total_replicas), toInt64(active_replicas)
				FROM replicas WHERE database = {database:String}`, params{"database": s.options.Auth.Database},
				func(rows driver.Rows) error {
					var name string
					var t ReplicatedTable
					var delay, total, active int64
					err := rows.Scan(&name, &t.Path, &t.ReadOnly, &delay, &total, &active)
					t.Delay, t.Total, t.Active = time.Duration(delay)*time.Second, int(total), int(active)
					r.Tables[name] = t
					return err
				})
		})
		replicas[i] = r
	}
	return replicas
}

// onHost gives use a Store with a single connection to one host, which a load balancer cannot spread over several.
func (s *Store) onHost(host, database string, use func(*Store) error) error {
	options := *s.options
	options.Addr, options.Auth.Database, options.MaxOpenConns, options.MaxIdleConns = []string{host}, database, 1, 1
	h, err := open(&options)
	if err != nil {
		return err
	}
	defer h.Close()
	return use(h)
}

// Consistently gives read a Store that sees every write which has returned, on whichever replica it was made. It fails
// if no replica can catch up.
func (s *Store) Consistently(ctx context.Context, read func(*Store) error) error {
	engine, err := s.engineOf(ctx, "delivery_log")
	if errors.Is(err, ErrNotFound) {
		return ErrNotMigrated
	} else if err != nil {
		return fmt.Errorf("find out whether history is replicated: %w", err)
	}
	// SharedMergeTree is what ClickHouse Cloud makes of every table.
	if !strings.HasPrefix(engine, "Replicated") && !strings.HasPrefix(engine, "Shared") {
		return read(s)
	}
	var failures []error
	for _, host := range s.options.Addr {
		isCurrent := false
		err := s.onHost(host, s.options.Auth.Database, func(h *Store) error {
			if err := h.catchUp(ctx); err != nil {
				return err
			}
			isCurrent = true
			h.guardLike(s)
			return read(h)
		})
		if isCurrent {
			return err
		}
		failures = append(failures, fmt.Errorf("bring the ClickHouse replica at %s up to date: %w", host, err))
	}
	return errors.Join(failures...)
}

// catchUp waits until the replica has fetched the others' inserts. The setting select_sequential_consistency would do that
// only if no two inserts overlapped, and recorders do not take turns.
func (s *Store) catchUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	for _, table := range []string{"event_log", "delivery_log", "epoch_ends"} {
		if err := s.conn.Exec(ctx, "SYSTEM SYNC REPLICA "+table+" LIGHTWEIGHT"); err != nil {
			return err
		}
	}
	return nil
}

// joinReplicas gives each host of the URL the tables and views that it lacks, and returns the host that they came from.
// They are copied, not migrated: a table that is made ON CLUSTER gets a new path in Keeper, and a replica has to begin
// with the columns and the TTL that the others have now.
func (s *Store) joinReplicas(ctx context.Context) (source string, err error) {
	replicas := s.askReplicas(ctx)
	fullest := Fullest(replicas)
	for _, r := range replicas {
		if r.Err != nil {
			return "", fmt.Errorf("ask the ClickHouse host %s for its tables: %w", r.Host, r.Err)
		}
		if r.Separate(fullest) {
			return "", fmt.Errorf("the ClickHouse hosts %s and %s have separate tables, which share no rows: "+
				"drop the database on the one that was added later, and run this again", fullest.Host, r.Host)
		}
	}
	if len(fullest.Tables) == 0 {
		return fullest.Host, nil
	}
	var statements []string
	database := s.options.Auth.Database
	err = s.onHost(fullest.Host, database, func(h *Store) (err error) {
		statements, err = h.definitions(ctx)
		return err
	})
	if err != nil {
		return "", fmt.Errorf("read the schema of the ClickHouse host %s: %w", fullest.Host, err)
	}
	for _, r := range replicas {
		err := s.onHost(r.Host, "system", func(h *Store) error {
			for _, statement := range append([]string{"CREATE DATABASE IF NOT EXISTS `" + database + "`"}, statements...) {
				if err := h.conn.Exec(ctx, statement); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return "", fmt.Errorf("add the ClickHouse host %s as a replica: %w", r.Host, err)
		}
	}
	return fullest.Host, nil
}

// definitions returns statements that make Hookflume's own tables and views as they are now, unless they exist.
func (s *Store) definitions(ctx context.Context) ([]string, error) {
	all, err := migrations()
	if err != nil {
		return nil, err
	}
	// A view comes after what it reads, as in the migrations.
	return selectAll(ctx, s, `
		SELECT replaceRegexpOne(replaceOne(create_table_query, concat('{', 'uuid}'), toString(uuid)), '^CREATE (TABLE|VIEW|MATERIALIZED VIEW) ', '\\0IF NOT EXISTS ')
		FROM system.tables WHERE database = currentDatabase() AND (indexOf({names:Array(String)}, name) AS place) > 0 ORDER BY place`,
		params{"names": createdNames(append(all, []string{createVersions}))}, scanValue[string])
}

func createdNames(migrations [][]string) (names []string) {
	for _, statement := range slices.Concat(migrations...) {
		if head, _, _ := strings.Cut(statement, " ${on_cluster}"); strings.HasPrefix(head, "CREATE ") {
			names = append(names, head[strings.LastIndex(head, " ")+1:])
		}
	}
	return names
}

// checkMembers finds hosts of the cluster that the URL leaves out, and that have not joined.
func (s *Store) checkMembers(ctx context.Context, cluster string) error {
	missing, err := selectOne(ctx, s, `
		SELECT toInt64(assumeNotNull((SELECT count() FROM system.clusters WHERE cluster = {cluster:String}) - min(total_replicas)))
		FROM system.replicas WHERE database = currentDatabase() AND table = 'delivery_log'`, params{"cluster": cluster}, scanValue[int64])
	if err != nil {
		return fmt.Errorf("count the ClickHouse replicas: %w", err)
	}
	if missing > 0 {
		return fmt.Errorf("%d of the hosts of the ClickHouse cluster %s hold no replica of history: "+
			"list every host in --clickhouse-url, as in clickhouse://user:password@one:9000,two:9000/hookflume, and run this again", missing, cluster)
	}
	return nil
}
