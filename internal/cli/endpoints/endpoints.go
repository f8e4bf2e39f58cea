// Package endpoints is `hookflume endpoints`.
package endpoints

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"os"

	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// Command is `hookflume endpoints`.
type Command struct {
	List   ListCommand   `cmd:"" default:"withargs" help:"Show a tenant's endpoints, or with the admin key alone every tenant's."`
	Create CreateCommand `cmd:"" help:"Ping a URL, create its endpoint, and print its secret."`
	Update UpdateCommand `cmd:"" help:"Change, disable or enable an endpoint. An empty value clears a setting."`
	Delete DeleteCommand `cmd:"" help:"Delete an endpoint, and end its unfinished deliveries."`
	Test   TestCommand   `cmd:"" help:"Send a test event now, and fail unless the receiver accepts it."`
	Import ImportCommand `cmd:"" help:"Create the endpoints of a CSV or JSON file. It is safe to run again."`
	Export ExportCommand `cmd:"" help:"Write endpoints' settings as CSV or JSON, without their secrets."`
}

// everyEndpoint reads those of the tenant, or of all tenants if the admin key names none.
func everyEndpoint(ctx context.Context, s apiclient.TenantSettings) (iter.Seq2[json.RawMessage, error], error) {
	client, err := s.AnyTenant()
	if !s.Everyone() {
		return client.Items(ctx, "/webhooks", nil), err
	}
	return func(yield func(json.RawMessage, error) bool) {
		for raw, err := range client.Items(ctx, "/tenants", nil) {
			var t struct{ Tenant string }
			if err == nil {
				err = json.Unmarshal(raw, &t)
			}
			if err != nil {
				yield(nil, err)
				return
			}
			for e, err := range client.For(t.Tenant).Items(ctx, "/webhooks", nil) {
				if !yield(e, err) {
					return
				}
			}
		}
	}, err
}

// ListCommand is `hookflume endpoints list`.
type ListCommand struct {
	API  apiclient.TenantSettings `embed:""`
	JSON bool                     `env:"-" help:"Print one JSON object a line."`
}

// Run prints on standard output.
func (c *ListCommand) Run(ctx context.Context) error {
	all, err := everyEndpoint(ctx, c.API)
	if err != nil {
		return err
	}
	return table.Write(os.Stdout, all, c.JSON)
}

// Request is one call of the API.
type Request struct {
	API  apiclient.TenantSettings `embed:""`
	JSON bool                     `env:"-" help:"Print the result as JSON."`
}

func (r Request) call(ctx context.Context, method, path string, body, out any) error {
	client, err := r.API.Client()
	if err != nil {
		return err
	}
	return client.Call(ctx, method, path, body, out)
}

// save sends the settings, and prints the endpoint.
func (r Request) save(ctx context.Context, method, path string, s Settings, receiver *string) error {
	fields, err := s.fields(receiver)
	if err != nil {
		return err
	}
	var saved json.RawMessage
	if err := r.call(ctx, method, path, fields, &saved); err != nil {
		return err
	}
	return output.Block(os.Stdout, saved, r.JSON, printEndpoint)
}

// Target is an endpoint that exists.
type Target struct {
	Request `embed:""`
	ID      string `arg:"" help:"The endpoint's ID."`
}

func (t Target) path() string { return "/webhooks/" + apiclient.Segment(t.ID) }

// CreateCommand is `hookflume endpoints create`.
type CreateCommand struct {
	Request  `embed:""`
	Receiver *string  `arg:"" optional:"" name:"endpoint-url" help:"Where to send events."`
	Settings Settings `embed:""`
	Secret   *string  `env:"-" help:"A signing secret of your own. By default one is generated."`
}

// Run prints the endpoint on standard output.
func (c *CreateCommand) Run(ctx context.Context) error {
	c.Settings.secret = c.Secret
	return c.save(ctx, http.MethodPost, "/webhooks", c.Settings, c.Receiver)
}

// UpdateCommand is `hookflume endpoints update`.
type UpdateCommand struct {
	Target      `embed:""`
	EndpointURL *string  `name:"endpoint-url" env:"-" help:"A new URL, which must answer a ping."`
	Settings    Settings `embed:""`
}

// Run prints the endpoint on standard output.
func (c *UpdateCommand) Run(ctx context.Context) error {
	return c.save(ctx, http.MethodPatch, c.path(), c.Settings, c.EndpointURL)
}

// DeleteCommand is `hookflume endpoints delete`.
type DeleteCommand struct {
	Target `embed:""`
}

// Run reports on standard output.
func (c *DeleteCommand) Run(ctx context.Context) error {
	if err := c.call(ctx, http.MethodDelete, c.path(), nil, nil); err != nil {
		return err
	}
	format := "%s was deleted\n"
	if c.JSON {
		format = `{"id":%q,"deleted":true}` + "\n"
	}
	_, err := fmt.Printf(format, c.ID)
	return err
}

// TestCommand is `hookflume endpoints test`.
type TestCommand struct {
	Target    `embed:""`
	Transform bool `env:"-" help:"Apply the endpoint's transform to the test event."`
	Batch     bool `env:"-" help:"Send it as a batch of one, if the endpoint has batches."`
}

type testResult struct {
	Success    bool
	StatusCode int `json:"status_code"`
	DurationMS int `json:"duration_ms"`
	Error      string
}

// Run prints the result on standard output.
func (c *TestCommand) Run(ctx context.Context) error {
	var raw json.RawMessage
	if err := c.call(ctx, http.MethodPost, c.path()+"/test", map[string]bool{"transform": c.Transform, "batch": c.Batch}, &raw); err != nil {
		return err
	}
	result, err := output.Decode[testResult](raw)
	if err != nil {
		return err
	}
	err = output.Block(os.Stdout, raw, c.JSON, func(out io.Writer, r testResult) {
		if r.Success {
			fmt.Fprintf(out, "The receiver answered %d in %d ms.\n", r.StatusCode, r.DurationMS)
		}
	})
	if err == nil && !result.Success {
		return errors.New("the test failed: " + output.Clean(result.Error))
	}
	return err
}
