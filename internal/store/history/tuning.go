package history

import (
	"context"
	"maps"

	"github.com/ClickHouse/clickhouse-go/v2"
)

// Settings for queries that read a few granules, whose cost is in setting the read up.
var (
	// Handing each part to another thread costs more than the part.
	forPage = clickhouse.Settings{"max_threads": 1}
	// Later servers open every part before they ask its skip index, which takes three times as long. Version 25.8 would
	// refuse the setting that says so, use_skip_indexes_on_data_read, but every version takes this one.
	forID = clickhouse.Settings{"max_threads": 1, "compatibility": "25.8"}
)

// Readers drop repeats, and so do merges, so an insert need not look for them.
var forInsert = clickhouse.Settings{"optimize_on_insert": 0}

// tuned applies those of the settings that the URL does not give.
func (s *Store) tuned(ctx context.Context, settings clickhouse.Settings) context.Context {
	settings = maps.Clone(settings)
	maps.DeleteFunc(settings, func(name string, _ any) bool { return s.options.Settings[name] != nil })
	return clickhouse.Context(ctx, clickhouse.WithSettings(settings))
}
