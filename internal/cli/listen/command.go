// Package listen is `hookflume listen`: a local receiver that verifies and prints what it is sent.
package listen

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"time"
)

// Command holds the command's flags. The address is not called --listen, because HOOKFLUME_LISTEN is the API's.
type Command struct {
	Address string        `default:"127.0.0.1:8099" help:"Where to listen. Port 0 picks a free one."`
	Secret  string        `help:"The endpoint's secret, or its whpk_ public key. A delivery that fails verification is answered 401. Without it nothing is verified."`
	Status  int           `default:"200" help:"The status to answer deliveries with, to try out retries. Pings are always answered 200."`
	Delay   time.Duration `help:"How long to wait before each response, to simulate a slow receiver."`
	Headers bool          `help:"Print each request's headers too."`

	// Out receives what is printed; nil means standard output.
	Out io.Writer `kong:"-"`
}

// Run serves until ctx ends.
func (c *Command) Run(ctx context.Context) error {
	if c.Status < 200 || c.Status > 599 {
		return fmt.Errorf("--status must be from 200 to 599, not %d", c.Status)
	}
	if strings.HasPrefix(c.Secret, "whsk_") {
		return errors.New("--secret is a private key; give the endpoint's public key, which starts with whpk_")
	}
	listener, err := net.Listen("tcp", c.Address)
	if err != nil {
		return fmt.Errorf("cannot listen; choose another --address: %w", err)
	}

	r := &receiver{secret: c.Secret, status: c.Status, delay: c.Delay, showHeaders: c.Headers, out: c.Out}
	if r.out == nil {
		r.out = os.Stdout
	}
	r.print(fmt.Sprintf("Listening on http://%s\n", listener.Addr()))
	if c.Secret == "" {
		r.print("Signatures are not verified; give --secret to verify them.\n")
	}

	server := &http.Server{Handler: r, ReadTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute}
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener) }()
	select {
	case err := <-served:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if server.Shutdown(grace) != nil {
		server.Close()
	}
	if err := <-served; !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
