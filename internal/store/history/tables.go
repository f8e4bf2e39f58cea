package history

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"time"
)

const defaultRetention = 90 * 24 * time.Hour

var ttlSeconds = regexp.MustCompile(`TTL published_at \+ toIntervalSecond\((\d+)\) SETTINGS`)

// applyRetention leaves a table alone when its TTL is right, because a change makes the server visit every part.
func (s *Store) applyRetention(ctx context.Context, retention time.Duration, fill *strings.Replacer) error {
	if retention == 0 {
		engine, err := s.engineOf(ctx, "event_log")
		if err != nil {
			return fmt.Errorf("read the retention: %w", err)
		}
		retention = defaultRetention
		if ttl := ttlSeconds.FindStringSubmatch(engine); ttl != nil {
			if retention, err = time.ParseDuration(ttl[1] + "s"); err != nil {
				return fmt.Errorf("read the retention: %w", err)
			}
		} else if strings.Contains(engine, " TTL ") {
			return nil // The operator wrote a rule of their own.
		}
	}
	for _, table := range []struct {
		name, clock string
		keep        time.Duration
	}{
		{"event_log", "published_at", retention},
		{"delivery_log", "published_at", retention},
		{"hour_marks", "toDateTime64(hour, 0)", retention + time.Hour},
		{"hour_sums", "toDateTime64(hour, 0)", retention + time.Hour},
	} {
		engine, err := s.engineOf(ctx, table.name)
		if err != nil {
			return fmt.Errorf("read the retention of %s: %w", table.name, err)
		}
		interval := fmt.Sprintf("toIntervalSecond(%d)", table.keep/time.Second)
		if strings.Contains(engine, interval) {
			continue
		}
		statement := fill.Replace("ALTER TABLE " + table.name + " ${on_cluster} MODIFY TTL " + table.clock + " + " + interval)
		if err := s.conn.Exec(ctx, statement); err != nil {
			return fmt.Errorf("set the retention of %s: %w", table.name, err)
		}
	}
	return nil
}

// applyFsync sets it for the tables whose rows cannot be made again from the others. Merges need none, because the server
// keeps the parts that they replace for eight minutes. ClickHouse Cloud's tables are in an object store, and need none either.
func (s *Store) applyFsync(ctx context.Context, fsync *bool, fill *strings.Replacer) error {
	settings := "fsync_after_insert = 1, fsync_part_directory = 1"
	if fsync != nil && !*fsync {
		settings = "fsync_after_insert = 0, fsync_part_directory = 0"
	}
	for _, table := range []string{"event_log", "delivery_log", "epoch_ends", "hour_marks", "erasures"} {
		engine, err := s.engineOf(ctx, table)
		if err != nil {
			return fmt.Errorf("read the settings of %s: %w", table, err)
		}
		if strings.HasPrefix(engine, "Shared") || fsync == nil && strings.Contains(engine, "fsync_after_insert") {
			continue
		}
		if err := s.conn.Exec(ctx, fill.Replace("ALTER TABLE "+table+" ${on_cluster} MODIFY SETTING "+settings)); err != nil {
			return fmt.Errorf("set fsync for %s: %w", table, err)
		}
	}
	return nil
}
