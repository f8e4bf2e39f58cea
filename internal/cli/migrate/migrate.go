// Package migrate is `hookflume migrate`.
package migrate

import (
	"context"
	"os"
	"slices"

	"github.com/hookflume/hookflume/internal/store/migrate"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Command is `hookflume migrate`.
type Command struct {
	migrate.Settings `embed:""`
}

// Run reports on standard output.
func (c *Command) Run(ctx context.Context) error {
	if err := migrate.Run(ctx, c.Settings, os.Stdout); err != nil {
		return err
	}
	// Only now is there sure to be a log.
	change := postgres.Change{Action: "installation.migrated", Target: postgres.Installation}
	for name, given := range map[string]bool{
		"partitions": c.Partitions != 0, "replication": c.Replication != 0, "topic_retention": c.TopicRetention != 0, "retention": c.Retention != 0,
	} {
		if given {
			change.Fields = append(change.Fields, name)
		}
	}
	slices.Sort(change.Fields)
	return postgres.NoteAt(ctx, c.Postgres, change)
}
