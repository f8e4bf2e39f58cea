// Package history keeps events, deliveries and attempts in ClickHouse, and is the only code that speaks to it.
//
// Rows are only ever appended, and say nothing about when they were inserted, so a reader has to drop repeats and rank
// a delivery's states. The views in schemas/clickhouse do that for analysts. What the API asks is read from the tables
// and ranked here, because planning a view takes longer than the read, and a server need not push filters into one.
package history

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/ClickHouse/clickhouse-go/v2/lib/driver"
)

const (
	defaultDatabase = "hookflume"
	// dialTimeout also bounds the wait for a free connection. The URL's dial_timeout overrides it.
	dialTimeout = 3 * time.Second
	// queryTimeout and writeTimeout keep a server that has stopped answering from holding a caller for ever.
	queryTimeout = 30 * time.Second
	writeTimeout = time.Minute
	maxOpenConns = 32
)

// plainName is what a database or cluster may be called. DDL cannot take those names as parameters everywhere.
var plainName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$`)

// Store reads and writes one history database. It is safe for concurrent use.
type Store struct {
	conn    driver.Conn
	options *clickhouse.Options
	now     func() time.Time
	// markedHour is the latest current hour that this Store has marked, in Unix seconds.
	markedHour atomic.Int64
}

// Open checks the URL, such as clickhouse://user:password@host:9440/hookflume?secure=true, and connects on first use.
func Open(url string) (*Store, error) {
	options, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	options.DialStrategy = withFreshLogin(url)
	return open(options)
}

func open(options *clickhouse.Options) (*Store, error) {
	conn, err := clickhouse.Open(options)
	if err != nil {
		return nil, fmt.Errorf("open ClickHouse: %w", err)
	}
	return &Store{conn: conn, options: options, now: time.Now}, nil
}

// parseURL never quotes the URL in an error: a password with an unescaped character can end up in any part of it.
func parseURL(url string) (*clickhouse.Options, error) {
	const form = "write it as clickhouse://user:password@host:9000/database, with special characters percent-encoded " +
		"and ?secure=true for TLS"
	if !strings.HasPrefix(url, "clickhouse://") && !strings.HasPrefix(url, "tcp://") {
		return nil, errors.New("the ClickHouse URL must name the native protocol: " + form)
	}
	options, err := clickhouse.ParseDSN(url)
	if err != nil || hasStrayAt(url) {
		return nil, errors.New("the ClickHouse URL or one of its parameters is malformed: " + form)
	}
	if options.Auth.Database == "" {
		options.Auth.Database = defaultDatabase
	}
	if !plainName.MatchString(options.Auth.Database) {
		return nil, errors.New("the database in the ClickHouse URL may contain only letters, digits, '_', '.' and '-'")
	}
	if options.DialTimeout == 0 {
		options.DialTimeout = dialTimeout
	}
	if options.MaxOpenConns == 0 {
		options.MaxOpenConns = maxOpenConns
	}
	// The recorder commits its offsets when an insert returns, and batches for itself.
	options.Settings["async_insert"] = 0
	if options.Settings["insert_quorum"] == nil {
		// A majority of the replicas has the rows by then. It means nothing to tables that are not replicated.
		options.Settings["insert_quorum"] = "auto"
	}
	// Producers choose Kafka timestamps, so one batch may touch any number of days.
	options.Settings["max_partitions_per_insert_block"] = 0
	return options, nil
}

// hasStrayAt finds a password cut in two by an unescaped delimiter, whose first half would be dialled as a port and
// so be shown in errors.
func hasStrayAt(url string) bool {
	_, rest, _ := strings.Cut(url, "://")
	end := strings.IndexAny(rest, "/?#")
	return end >= 0 && strings.Contains(rest[end:], "@")
}

// Ping reports whether the server answers.
func (s *Store) Ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	if err := s.conn.Ping(ctx); err != nil {
		return fmt.Errorf("reach ClickHouse: %w", err)
	}
	return nil
}

// Refused reports whether the server turned down the URL's user, password or rights.
func Refused(err error) bool {
	const unknownUser, wrongPassword, requiredPassword, accessDenied, authenticationFailed = 192, 193, 194, 497, 516
	return hasCode(err, unknownUser, wrongPassword, requiredPassword, accessDenied, authenticationFailed)
}

// Close closes the connections.
func (s *Store) Close() error {
	return s.conn.Close()
}
