// Package masterkey is the command that moves the stored secrets to a new master key while the stages run.
package masterkey

import (
	"context"
	"fmt"

	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Command is `hookflume rotate-master-key`.
type Command struct {
	Postgres postgres.Settings    `embed:""`
	Keys     postgres.KeySettings `embed:""`
}

// Help implements kong.HelpProvider.
func (*Command) Help() string {
	return `Restart ingest and the deliverers after each change of their settings:

  1. Add the new key to HOOKFLUME_OTHER_MASTER_KEYS.
  2. Make it HOOKFLUME_MASTER_KEY, and put the old one in HOOKFLUME_OTHER_MASTER_KEYS.
  3. Run this command with the settings of step 2. It is safe to run again.
  4. Remove the old key.`
}

// Run reports on standard output.
func (c *Command) Run(ctx context.Context) error {
	store, err := postgres.Open(c.Postgres)
	if err != nil {
		return err
	}
	defer store.Close()
	if err := store.CheckSchema(ctx); err != nil {
		return err
	}
	keys, err := store.Keyring(ctx, c.Keys)
	if err != nil {
		return err
	}
	moved, err := store.Reseal(ctx, keys)
	if err != nil {
		return fmt.Errorf("stopped after about %d endpoints; keep both keys and run it again: %w", moved, err)
	}
	fmt.Printf("endpoints re-encrypted: %d; every stored secret now uses HOOKFLUME_MASTER_KEY\n", moved)
	return nil
}
