// Package send is the command that publishes the events of files, or of standard input, through the API.
package send

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// Command is hookflume send.
type Command struct {
	URL      string        `help:"Address of the API." default:"http://127.0.0.1:8080"`
	APIKey   string        `name:"api-key" help:"Key with the scope events:publish."`
	AdminKey string        `help:"Admin key, used when there is no --api-key."`
	Tenant   string        `help:"Tenant of the events. They may then leave it out, and cannot name another."`
	RetryFor time.Duration `help:"How long to retry a batch while the API is busy or unreachable. At most 5m, to stay well inside the deduplication window." default:"30s"`
	Files    []string      `arg:"" optional:"" name:"file" help:"Files of events: one object, an array, or one a line, gzipped or not. None, or -, is standard input."`
}

const (
	maxRetryFor = 5 * time.Minute
	// requestTimeout outlasts the 10 s in which the API answers when Kafka is down.
	requestTimeout = 30 * time.Second
)

// Run publishes the events in order, and prints the ID of each once the API has accepted it.
func (c *Command) Run(ctx context.Context) error {
	return c.run(ctx, os.Stdin, os.Stdout, os.Stderr)
}

func (c *Command) run(ctx context.Context, stdin io.Reader, stdout, stderr io.Writer) error {
	api, err := c.client(stderr)
	if err != nil {
		return err
	}
	defer api.http.CloseIdleConnections()

	files := c.Files
	if len(files) == 0 {
		files = []string{stdinName}
	}
	for _, name := range files {
		if err := checkFile(ctx, name); err != nil {
			return fmt.Errorf("%w (nothing was sent)", err)
		}
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	sent := 0
	for b, err := range batches(ctx, files, stdin) {
		var ids []string
		if err == nil {
			ids, err = api.publish(ctx, b)
		}
		if err != nil {
			return fmt.Errorf("%w (events accepted before this: %d)", err, sent)
		}
		sent += len(ids)
		if _, err := fmt.Fprintln(stdout, strings.Join(ids, "\n")); err != nil {
			return fmt.Errorf("print the IDs: %w", err)
		}
	}
	return nil
}

func (c *Command) client(stderr io.Writer) (*client, error) {
	api, err := apiclient.TenantSettings{URL: c.URL, APIKey: c.APIKey, AdminKey: c.AdminKey, Tenant: c.Tenant}.Publisher()
	if err != nil {
		return nil, err
	}
	if c.RetryFor > maxRetryFor {
		return nil, fmt.Errorf("--retry-for is at most %s, because a later retry could miss the deduplication window and be delivered twice", maxRetryFor)
	}
	api.HTTP.Timeout = requestTimeout
	return &client{url: api.URL + "/api/v1/events", key: api.Key, tenant: c.Tenant, retryFor: c.RetryFor, notices: stderr, http: api.HTTP}, nil
}
