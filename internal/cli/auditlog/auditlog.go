// Package auditlog is `hookflume audit-log`.
package auditlog

import (
	"cmp"
	"context"
	"os"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// Command is `hookflume audit-log`.
type Command struct {
	API           apiclient.TenantSettings `embed:""`
	Actor         string                   `env:"-" help:"Only the changes by this key's ID, or by admin, portal or cli."`
	Action        string                   `env:"-" help:"Only this action, such as secret.rotated."`
	Target        string                   `env:"-" help:"Only the changes to the thing with this ID or name."`
	output.Recent `embed:""`
	JSON          bool `env:"-" help:"Print one JSON object a line."`
}

type entry struct {
	At                            time.Time
	Tenant, Actor, Action, Target string
	Fields                        []string
}

// Run prints on standard output.
func (c *Command) Run(ctx context.Context) error {
	client, err := c.API.AnyTenant()
	if err != nil {
		return err
	}
	return output.Table[entry]{
		Heading: []string{"AT", "TENANT", "ACTOR", "ACTION", "TARGET", "FIELDS"}, None: "No entries.",
		Row: func(e entry) []string {
			return []string{e.At.Format(time.RFC3339), cmp.Or(e.Tenant, "-"), e.Actor, e.Action, e.Target, strings.Join(e.Fields, ",")}
		},
	}.Write(os.Stdout, c.Items(ctx, client, "/audit-log", map[string]string{"actor": c.Actor, "action": c.Action, "target": c.Target}), c.JSON)
}
