// Package deliveries is `hookflume deliveries`.
package deliveries

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// Command is `hookflume deliveries`.
type Command struct {
	List      ListCommand      `cmd:"" default:"withargs" help:"Show a tenant's newest deliveries."`
	Show      ShowCommand      `cmd:"" help:"Show an event with its deliveries and their attempts, or one delivery with its attempts."`
	Redeliver RedeliverCommand `cmd:"" help:"Send a delivery again, or all of an endpoint's exhausted ones."`
}

// ListCommand is `hookflume deliveries list`.
type ListCommand struct {
	API           apiclient.TenantSettings `embed:""`
	Endpoint      string                   `env:"-" placeholder:"ID" help:"Only those to this endpoint."`
	Status        string                   `env:"-" help:"pending, in_flight, delivered or exhausted."`
	EventType     string                   `env:"-" placeholder:"TYPE" help:"Only those of this type of event."`
	EventID       string                   `env:"-" name:"event-id" aliases:"event" placeholder:"ID" help:"Only those of this event."`
	output.Recent `embed:""`
	JSON          bool `env:"-" help:"Print one JSON object a line."`
}

// Run prints on standard output.
func (c *ListCommand) Run(ctx context.Context) error {
	client, err := c.API.Client()
	if err != nil {
		return err
	}
	path := "/deliveries"
	if c.Endpoint != "" {
		path = "/webhooks/" + apiclient.Segment(c.Endpoint) + path
	}
	return table.Write(os.Stdout, c.Items(ctx, client, path, map[string]string{"status": c.Status, "event_type": c.EventType, "event_id": c.EventID}), c.JSON)
}

// ShowCommand is `hookflume deliveries show`.
type ShowCommand struct {
	API  apiclient.TenantSettings `embed:""`
	ID   string                   `arg:"" help:"The ID of an event or of a delivery."`
	JSON bool                     `env:"-" help:"Print one JSON object."`
}

// Run prints on standard output.
func (c *ShowCommand) Run(ctx context.Context) error {
	client, err := c.API.Client()
	if err != nil {
		return err
	}
	if uuid.Validate(c.ID) == nil {
		if err := c.showDelivery(ctx, client); !isNotFound(err) {
			return err
		}
	}
	var found json.RawMessage
	err = client.Call(ctx, http.MethodGet, "/events/"+apiclient.Segment(c.ID), nil, &found)
	switch {
	case isNotFound(err):
		return fmt.Errorf("the tenant has no event or delivery with the ID %q: it was not published, has not reached history yet, or is past retention", c.ID)
	case err != nil:
		return err
	}
	return output.Block(os.Stdout, found, c.JSON, printEvent)
}

func (c *ShowCommand) showDelivery(ctx context.Context, client apiclient.Client) error {
	var found map[string]json.RawMessage
	if err := client.Call(ctx, http.MethodGet, "/deliveries/"+apiclient.Segment(c.ID), nil, &found); err != nil {
		return err
	}
	attempts, err := client.List(ctx, "/deliveries/"+apiclient.Segment(c.ID)+"/attempts")
	if err != nil {
		return err
	}
	if found["attempts"], err = compact(append([]json.RawMessage{}, attempts...)); err != nil {
		return err
	}
	whole, err := compact(found)
	if err != nil {
		return err
	}
	return output.Block(os.Stdout, whole, c.JSON, printDelivery)
}

// compact is json.Marshal that leaves a payload's < and > as they are.
func compact[T []json.RawMessage | map[string]json.RawMessage](value T) (json.RawMessage, error) {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return json.RawMessage(strings.TrimSpace(text.String())), err
}

func isNotFound(err error) bool {
	refusal, ok := errors.AsType[*apiclient.Error](err)
	return ok && refusal.Code == "not_found"
}

// RedeliverCommand is `hookflume deliveries redeliver`.
type RedeliverCommand struct {
	API      apiclient.TenantSettings `embed:""`
	ID       string                   `arg:"" optional:"" help:"The delivery to send again, whatever its status."`
	Endpoint string                   `env:"-" placeholder:"ID" help:"Without a delivery: send all of this endpoint's exhausted ones."`
	JSON     bool                     `env:"-" help:"Print the result as JSON."`
}

// Run reports on standard output.
func (c *RedeliverCommand) Run(ctx context.Context) error {
	client, err := c.API.Client()
	if err != nil {
		return err
	}
	client.HTTP.Timeout = 0 // the API bounds a recovery, which may take minutes
	body := map[string]string{}
	switch {
	case c.ID == "" && c.Endpoint == "":
		return errors.New("give a delivery's ID, or --endpoint for all of an endpoint's exhausted deliveries")
	case c.Endpoint == "":
		var d delivery
		if err := client.Call(ctx, http.MethodGet, "/deliveries/"+apiclient.Segment(c.ID), nil, &d); err != nil {
			return err
		}
		c.Endpoint = d.EndpointID
	}
	if c.ID != "" {
		body["delivery_id"] = c.ID
	}
	var answer json.RawMessage
	if err := client.Call(ctx, http.MethodPost, "/webhooks/"+apiclient.Segment(c.Endpoint)+"/redeliver", body, &answer); err != nil {
		return err
	}
	return output.Block(os.Stdout, answer, c.JSON, func(out io.Writer, done struct{ Queued, Expired int }) {
		fmt.Fprintln(out, "Queued:", done.Queued)
		if done.Expired > 0 {
			fmt.Fprintln(out, "Too old to send again:", done.Expired)
		}
	})
}
