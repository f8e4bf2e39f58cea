package endpoints

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"

	"github.com/hookflume/hookflume/internal/cli/endpoints/sheet"
	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

// ImportCommand is `hookflume endpoints import`.
type ImportCommand struct {
	API         apiclient.TenantSettings `embed:""`
	File        string                   `arg:"" optional:"" default:"-" help:"A CSV or JSON file, gzipped or not. None, or -, is standard input."`
	DryRun      bool                     `env:"-" help:"Check every row, and send and save nothing."`
	SkipPing    bool                     `env:"-" help:"Send the receivers no ping. It needs the admin key."`
	Profile     string                   `env:"-" help:"The profile for rows that name none. By default the tenant's."`
	Ignore      []string                 `env:"-" placeholder:"COLUMN" help:"Columns to leave out."`
	Concurrency int                      `env:"-" default:"8" help:"How many rows to import at once, up to 64."`
	JSON        bool                     `env:"-" help:"Print one JSON object for each row."`
}

const maxConcurrency = 64

// Run reads the file twice: once to be sure that all of it can be read, and once to import it.
func (c *ImportCommand) Run(ctx context.Context) error {
	client, err := c.API.AnyTenant()
	if err != nil {
		return err
	}
	if c.Concurrency < 1 || c.Concurrency > maxConcurrency {
		return fmt.Errorf("--concurrency must be from 1 to %d", maxConcurrency)
	}
	file, err := openTwice(ctx, c.File)
	if err != nil {
		return err
	}
	defer file.Close()
	total, err := c.survey(ctx, client, file)
	if err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return fmt.Errorf("%w (nothing was imported)", err)
	}

	report := newReport(total, c.DryRun, c.JSON)
	if err := c.importAll(ctx, client, file, report); err != nil {
		report.summarize()
		return fmt.Errorf("the import stopped, and running it again goes on with the rest: %w", err)
	}
	return report.finish()
}

// openTwice returns a file that can be read again. A pipe is copied to a private file that has no name.
func openTwice(ctx context.Context, path string) (_ *os.File, err error) {
	in := os.Stdin
	if path != "-" {
		if in, err = os.Open(path); err != nil {
			return nil, err
		}
	}
	if info, err := in.Stat(); err == nil && info.Mode().IsRegular() {
		return in, nil
	}
	defer in.Close()
	spool, err := os.CreateTemp("", "hookflume-import-")
	if err != nil {
		return nil, err
	}
	copied := make(chan error, 1)
	go func() { // A read from a terminal cannot be interrupted, so this may outlive the call.
		err := os.Remove(spool.Name())
		if err == nil {
			_, err = io.Copy(spool, in)
		}
		if err == nil {
			_, err = spool.Seek(0, io.SeekStart)
		}
		copied <- err
	}()
	select {
	case err = <-copied:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return nil, errors.Join(err, spool.Close())
	}
	return spool, nil
}

// survey counts the rows, and refuses a file that would give one tenant's events to another's receivers.
func (c *ImportCommand) survey(ctx context.Context, client apiclient.Client, file io.Reader) (total int, err error) {
	reader := sheet.Reader{Ignore: c.Ignore}
	var tenant string
	err = reader.Read(file, func(row sheet.Row) error {
		total++
		named := row.Fields.Text("tenant")
		if tenant = cmp.Or(tenant, named); named != "" && named != tenant && !c.API.Everyone() {
			return fmt.Errorf("row %d: the file has several tenants, such as %.64q and %.64q; import it with the admin key, and without --tenant or --api-key",
				row.Number, tenant, named)
		}
		return ctx.Err()
	})
	if err != nil {
		return 0, err
	}
	if tenant != "" && c.API.APIKey != "" {
		reader.Notices = append(reader.Notices, fmt.Sprintf("the endpoints of %.64q are imported for the tenant whose key this is", tenant))
	} else if tenant != "" && c.API.Tenant != "" && tenant != c.API.Tenant {
		reader.Notices = append(reader.Notices, fmt.Sprintf("the endpoints of %.64q are imported for %q", tenant, c.API.Tenant))
	}
	for _, notice := range reader.Notices {
		fmt.Fprintln(os.Stderr, "note:", output.Clean(notice))
	}
	switch {
	case total == 0 || !c.API.Everyone():
		return total, nil
	case tenant == "":
		return 0, errors.New("the file has no tenant column, so set --tenant (HOOKFLUME_TENANT)")
	}
	// A tenant's key would take every row for its own, and only the admin key may ask this.
	return total, client.Call(ctx, http.MethodGet, "/tenants?limit=1", nil, nil)
}

// pending is a row on its way. Its outcome may be read once done is closed.
type pending struct {
	outcome
	url  string
	stop error
	done chan struct{}
}

// importAll keeps up to Concurrency rows on their way, and reports them in the order of the file.
func (c *ImportCommand) importAll(ctx context.Context, client apiclient.Client, file io.Reader, report *report) error {
	var window []*pending
	var stop error
	settle := func() {
		p := window[0]
		<-p.done
		if window = window[1:]; p.stop == nil {
			p.stop = report.add(p.outcome)
		}
		stop = cmp.Or(stop, p.stop)
	}
	reader := sheet.Reader{Ignore: c.Ignore}
	err := reader.Read(file, func(row sheet.Row) error {
		next := &pending{url: row.Fields.Text("url"), done: make(chan struct{})}
		// Of two rows for one endpoint, the first wins.
		for len(window) >= c.Concurrency || slices.ContainsFunc(window, func(p *pending) bool { return p.url == next.url }) {
			settle()
		}
		if err := cmp.Or(stop, ctx.Err()); err != nil {
			return err
		}
		window = append(window, next)
		go func() {
			defer close(next.done)
			// An interrupt lets it finish, because its answer may hold the only copy of a secret.
			next.outcome, next.stop = c.importRow(context.WithoutCancel(ctx), client, row)
		}()
		return nil
	})
	for len(window) > 0 {
		settle()
	}
	return cmp.Or(stop, err)
}

// importRow returns an error only if the rows after this one would fail too.
func (c *ImportCommand) importRow(ctx context.Context, client apiclient.Client, row sheet.Row) (outcome, error) {
	o := outcome{Row: row.Number, Result: failed, Error: "invalid_request"}
	if c.API.Everyone() && row.Err == nil {
		client.Tenant = row.Fields.Text("tenant")
		row.Err = event.ValidateTenant(client.Tenant)
	}
	if row.Err != nil {
		o.Message = row.Err.Error()
		return o, nil //nolint:nilerr // only this row has failed
	}
	delete(row.Fields, "tenant")
	if row.Fields["profile"] == nil && c.Profile != "" {
		_ = row.Fields.Set("profile", c.Profile) // any text will do
	}
	var answer struct {
		Result, Secret string
		Endpoint       struct{ ID, Tenant string }
	}
	err := client.Call(ctx, http.MethodPost, fmt.Sprintf("/webhooks/import?dry_run=%t&skip_ping=%t", c.DryRun, c.SkipPing), row.Fields, &answer)
	refusal, refused := errors.AsType[*apiclient.Error](err)
	switch {
	case err == nil:
		return outcome{Row: row.Number, Result: answer.Result, ID: answer.Endpoint.ID, Tenant: answer.Endpoint.Tenant, Secret: answer.Secret}, nil
	case refused && refusal.Code != "" && slices.Contains([]int{http.StatusBadRequest, http.StatusConflict, http.StatusRequestEntityTooLarge}, refusal.Status):
		o.Error, o.Message = refusal.Code, refusal.Message
		return o, nil
	}
	return o, fmt.Errorf("row %d: %w", row.Number, err)
}
