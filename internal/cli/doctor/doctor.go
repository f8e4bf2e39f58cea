// Package doctor is `hookflume doctor`.
package doctor

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"text/tabwriter"

	"github.com/hookflume/hookflume/internal/store/doctor"
)

// Command is `hookflume doctor`.
type Command struct {
	doctor.Settings `embed:""`
	JSON            bool `env:"-" help:"Print the findings as a JSON array."`
}

// Run prints on standard output, and fails if any finding is a fault.
func (c *Command) Run(ctx context.Context) error {
	findings, faults, write := doctor.Examine(ctx, c.Settings), 0, writeTable
	for _, f := range findings {
		if f.Level == doctor.Fault {
			faults++
		}
	}
	if c.JSON {
		write = func(out io.Writer, findings []doctor.Finding) error { return json.NewEncoder(out).Encode(findings) }
	}
	if err := write(os.Stdout, findings); err != nil || faults == 0 {
		return err
	}
	return fmt.Errorf("%d of %d checks found a fault", faults, len(findings))
}

func writeTable(out io.Writer, findings []doctor.Finding) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, f := range findings {
		fmt.Fprintf(table, "%s\t%s\t%s\n", f.Level, f.Check, f.Message)
		if f.Remedy != "" {
			fmt.Fprintf(table, "\t\t%s\n", f.Remedy)
		}
	}
	return table.Flush()
}
