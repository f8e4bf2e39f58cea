// Package sources is `hookflume sources`.
package sources

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strconv"

	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

// Command is `hookflume sources`.
type Command struct {
	List    ListCommand    `cmd:"" default:"withargs" help:"Show the topics that have a mapping."`
	Put     PutCommand     `cmd:"" help:"Turn a topic's new records into events, or replace its mapping."`
	Preview PreviewCommand `cmd:"" help:"Show what a topic's newest records would become, and send nothing. Without a mapping it uses the stored one, or only decodes them."`
	Delete  DeleteCommand  `cmd:"" help:"Stop reading a topic."`
}

// Target is a topic of one installation.
type Target struct {
	API   apiclient.AdminSettings `embed:""`
	Topic string                  `arg:"" help:"The Kafka topic."`
}

func (t Target) call(ctx context.Context, method, rest string, body, out any) error {
	client, err := t.API.Client()
	if err != nil {
		return err
	}
	return client.Call(ctx, method, "/sources/"+url.PathEscape(t.Topic)+rest, body, out)
}

// ListCommand is `hookflume sources list`.
type ListCommand struct {
	API  apiclient.AdminSettings `embed:""`
	JSON bool                    `env:"-" help:"Print one JSON object a line."`
}

// Run prints on standard output.
func (c *ListCommand) Run(ctx context.Context) error {
	client, err := c.API.Client()
	if err != nil {
		return err
	}
	all, err := client.List(ctx, "/sources")
	if err != nil {
		return err
	}
	return output.Blocks(os.Stdout, all, c.JSON, "No sources.", printSource)
}

// PutCommand is `hookflume sources put`.
type PutCommand struct {
	Target  `embed:""`
	Mapping Mapping `embed:""`
	JSON    bool    `env:"-" help:"Print the source as JSON."`
}

// Run prints the source on standard output.
func (c *PutCommand) Run(ctx context.Context) error {
	spec, err := c.Mapping.spec()
	if err != nil {
		return err
	}
	var stored json.RawMessage
	if err := c.call(ctx, http.MethodPut, "", spec, &stored); err != nil {
		return err
	}
	return output.Block(os.Stdout, stored, c.JSON, printSource)
}

// PreviewCommand is `hookflume sources preview`.
type PreviewCommand struct {
	Target  `embed:""`
	Mapping Mapping `embed:""`
	Limit   int     `default:"5" env:"-" help:"How many records to show, up to 50."`
	JSON    bool    `env:"-" help:"Print one JSON object a line."`
}

// Run prints on standard output.
func (c *PreviewCommand) Run(ctx context.Context) error {
	spec, err := c.Mapping.spec()
	if err != nil {
		return err
	}
	var records []json.RawMessage
	if err := c.call(ctx, http.MethodPost, "/preview?limit="+strconv.Itoa(c.Limit), spec, &records); err != nil {
		return err
	}
	return output.Blocks(os.Stdout, records, c.JSON, "The topic has no records.", printPreview)
}

// DeleteCommand is `hookflume sources delete`.
type DeleteCommand struct {
	Target `embed:""`
}

// Run reports on standard output.
func (c *DeleteCommand) Run(ctx context.Context) error {
	if err := c.call(ctx, http.MethodDelete, "", nil, nil); err != nil {
		return err
	}
	_, err := fmt.Printf("%s is no longer a source\n", c.Topic)
	return err
}

// stored is a source as the API shows it.
type stored struct {
	Topic string `json:"topic"`
	source.Spec
}
