// Package migrate is `hookflume migrate`.
package migrate

import (
	"context"
	"os"

	"github.com/hookflume/hookflume/internal/store/migrate"
)

// Command is `hookflume migrate`.
type Command struct {
	migrate.Settings `embed:""`
}

// Run reports on standard output.
func (c *Command) Run(ctx context.Context) error { return migrate.Run(ctx, c.Settings, os.Stdout) }
