package fleet

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hookflume/hookflume/internal/local/servers"
)

const (
	// startLimit is far beyond a normal start, for the sake of a busy machine. An instance that exits is noticed at once.
	startLimit = 2 * time.Minute
	// stopGrace outlasts every stage's own grace.
	stopGrace  = time.Minute
	opsTimeout = 5 * time.Second
	maxOpsBody = 8 << 20
)

// Instance is one process of a stage.
type Instance struct {
	Stage string
	// Name is unique in the fleet: "deliverer-4".
	Name string
	// OpsAddress is the host and port of /metrics, /healthz and /readyz.
	OpsAddress string
	LogFile    string

	apiAddress string
	process    *servers.Process
	dismissed  atomic.Bool // it was told to end
}

// URL is where an instance of ingest serves the API.
func (c *Instance) URL() string { return "http://" + c.apiAddress }

// PID is the instance's process ID.
func (c *Instance) PID() int { return c.process.PID() }

// Done is closed once the instance has ended.
func (c *Instance) Done() <-chan struct{} { return c.process.Done() }

// AwaitReady returns once /readyz succeeds.
func (c *Instance) AwaitReady(ctx context.Context) error {
	for deadline := time.Now().Add(startLimit); ; {
		_, err := c.Get(ctx, "/readyz")
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return c.explain(fmt.Errorf("is not ready after %s: %w", startLimit, err))
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("wait for %s: %w", c.Name, ctx.Err())
		case <-c.Done():
			return c.explain(fmt.Errorf("ended before it was ready: %w", c.exit()))
		case <-time.After(25 * time.Millisecond):
		}
	}
}

// Get fetches a path from the ops address. An answer other than 200 is an error.
func (c *Instance) Get(ctx context.Context, path string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, opsTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+c.OpsAddress+path, nil)
	if err != nil {
		return nil, err
	}
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxOpsBody))
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", response.Status, strings.TrimSpace(string(body)))
	}
	return body, err
}

// Stop thaws the instance, sends SIGTERM and waits for it. Anything but exit status 0 within a minute is an error.
func (c *Instance) Stop() error {
	c.dismissed.Store(true)
	if err := errors.Join(c.Thaw(), c.process.Stop(stopGrace)); err != nil {
		return c.explain(fmt.Errorf("did not stop cleanly: %w", err))
	}
	return nil
}

// Kill sends SIGKILL and waits for the instance.
func (c *Instance) Kill() {
	if !c.ended() {
		c.dismissed.Store(true)
		c.process.Kill()
	}
}

// Freeze halts the instance with its connections open, as a long pause of its machine would.
func (c *Instance) Freeze() error { return c.process.Signal(syscall.SIGSTOP) }

// Thaw lets a frozen instance go on.
func (c *Instance) Thaw() error { return c.process.Signal(syscall.SIGCONT) }

func (c *Instance) ended() bool {
	select {
	case <-c.Done():
		return true
	default:
		return false
	}
}

// exit describes how an ended instance ended.
func (c *Instance) exit() error {
	if err := c.process.Wait(); err != nil {
		return err
	}
	return errors.New("exit status 0")
}

func (c *Instance) explain(err error) error {
	return fmt.Errorf("%s %w\nThe end of %s:\n%s", c.Name, err, c.LogFile, c.process.LogTail())
}
