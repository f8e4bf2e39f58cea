// Package tenants is `hookflume tenants`.
package tenants

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

// Command is `hookflume tenants`.
type Command struct {
	Erase    EraseCommand    `cmd:"" help:"End a tenant's keys, endpoints and waiting deliveries, and delete all its data."`
	Erasures ErasuresCommand `cmd:"" help:"Show the erased tenants, and how far each erasure has come."`
}

type erasure struct {
	Tenant, Status   string
	RequestedAt      time.Time `json:"requested_at"`
	PostgresErasedAt time.Time `json:"postgres_erased_at"`
	HistoryErasedAt  time.Time `json:"history_erased_at"`
	FinishedAt       time.Time `json:"finished_at"`
}

// steps says what has been done.
func (e erasure) steps() []string {
	done := []string{"ended the keys, portal sessions, endpoints and waiting deliveries"}
	if !e.PostgresErasedAt.IsZero() {
		done = append(done, "deleted the waiting work from Postgres")
	}
	if !e.HistoryErasedAt.IsZero() {
		done = append(done, "deleted the history from ClickHouse")
	}
	if !e.FinishedAt.IsZero() {
		done = append(done, e.Tenant+" is erased")
	}
	return done
}

// EraseCommand is `hookflume tenants erase`.
type EraseCommand struct {
	API    apiclient.AdminSettings `embed:""`
	Tenant string                  `arg:"" help:"The tenant's ID."`
	Yes    bool                    `env:"-" help:"Confirm that this cannot be undone."`
	NoWait bool                    `env:"-" help:"Return once access has ended. The erasure goes on either way."`
	JSON   bool                    `env:"-" help:"Print only the last state, as JSON."`
}

// Run reports on standard output.
func (c *EraseCommand) Run(ctx context.Context) error {
	client, err := c.API.Client()
	if err != nil {
		return err
	}
	if !c.Yes {
		return fmt.Errorf("erasing %q cannot be undone; add --yes to go ahead", c.Tenant)
	}
	method, list := http.MethodDelete, "/tenants/"
	for told := 0; ; method, list = http.MethodGet, "/erasures/" {
		var state json.RawMessage
		if err := client.Call(ctx, method, list+apiclient.Segment(c.Tenant), nil, &state); err != nil {
			return err
		}
		e, err := output.Decode[erasure](state)
		if err != nil {
			return err
		}
		for steps := e.steps(); told < len(steps) && !c.JSON; told++ {
			fmt.Println(steps[told])
		}
		if c.NoWait || !e.FinishedAt.IsZero() {
			if c.JSON {
				fmt.Printf("%s\n", state)
			}
			return nil
		}
		if !monitor.Sleep(ctx, 250*time.Millisecond) {
			return fmt.Errorf("stopped waiting, and the erasure goes on; `hookflume tenants erasures` shows it: %w", ctx.Err())
		}
	}
}

// ErasuresCommand is `hookflume tenants erasures`.
type ErasuresCommand struct {
	API  apiclient.AdminSettings `embed:""`
	JSON bool                    `env:"-" help:"Print one JSON object a line."`
}

// Run prints on standard output.
func (c *ErasuresCommand) Run(ctx context.Context) error {
	client, err := c.API.Client()
	if err != nil {
		return err
	}
	at := func(t time.Time) string {
		if t.IsZero() {
			return "waiting"
		}
		return t.Format(time.RFC3339)
	}
	return output.Table[erasure]{
		Heading: []string{"TENANT", "STATUS", "REQUESTED", "POSTGRES", "HISTORY"}, None: "No tenant has been erased.",
		Row: func(e erasure) []string {
			return []string{e.Tenant, e.Status, at(e.RequestedAt), at(e.PostgresErasedAt), at(e.HistoryErasedAt)}
		},
	}.Write(os.Stdout, client.Items(ctx, "/erasures", nil), c.JSON)
}
