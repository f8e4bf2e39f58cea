package endpoints

import (
	"context"
	"fmt"
	"os"

	"github.com/hookflume/hookflume/internal/cli/endpoints/sheet"
	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// ExportCommand is `hookflume endpoints export`.
type ExportCommand struct {
	API    apiclient.TenantSettings `embed:""`
	Format sheet.Format             `env:"-" enum:"csv,json" default:"csv" help:"csv, or json for one object a line."`
	JSON   bool                     `env:"-" help:"The same as --format json."`
}

// Run writes to standard output.
func (c *ExportCommand) Run(ctx context.Context) error {
	all, err := everyEndpoint(ctx, c.API)
	if err != nil {
		return err
	}
	if c.JSON {
		c.Format = sheet.JSON
	}
	file := sheet.NewWriter(os.Stdout, c.Format)
	for raw, err := range all {
		var fields sheet.Fields
		if err == nil {
			fields, err = output.Decode[sheet.Fields](raw)
		}
		if err == nil {
			err = file.Write(fields)
		}
		if err != nil {
			return fmt.Errorf("the export is not complete: %w", err)
		}
	}
	return file.Flush()
}
