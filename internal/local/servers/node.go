package servers

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"
)

const (
	// startLimit is far beyond any normal start, for the sake of crash
	// recovery on a busy machine. A server that exits is noticed at once.
	startLimit = 3 * time.Minute
	stopGrace  = 20 * time.Second
)

// Node is one server process: Postgres, ClickHouse or a single broker. It can
// be stopped or killed, and restarted on the same ports and data.
type Node struct {
	name    string
	folder  *folder
	command Command
	// prepare runs before each start, once no earlier process is left. Optional.
	prepare func() error
	// probe returns nil once the server is ready for clients.
	probe func(context.Context) error
	// askToStop begins a clean shutdown.
	askToStop func(*Process) error

	mu      sync.Mutex
	process *Process // nil before the first start
}

// Stop shuts the server down cleanly and waits for it. It does nothing if the
// server is already down.
func (n *Node) Stop() error {
	p := n.running()
	if p == nil {
		return nil
	}
	if err := n.askToStop(p); err != nil {
		p.Kill()
		return fmt.Errorf("%s was killed, as it could not be asked to stop: %w", n.name, err)
	}
	if !p.endWithin(stopGrace) {
		return fmt.Errorf("%s was killed, %s after it was asked to stop", n.name, stopGrace)
	}
	return nil
}

// Kill ends the server with SIGKILL, as a crash would, and waits for it.
func (n *Node) Kill() {
	if p := n.running(); p != nil {
		p.Kill()
	}
}

// Restart starts the server again, stopping it first if it is up, and returns
// once it answers.
func (n *Node) Restart(ctx context.Context) error {
	if err := n.Stop(); err != nil {
		return err
	}
	return n.start(ctx)
}

// PIDs lists the server's main process and then its children. It is empty
// while the server is down.
func (n *Node) PIDs() []int {
	p := n.running()
	if p == nil {
		return nil
	}
	return append([]int{p.PID()}, childrenOf(p.PID())...)
}

// LogFile is the path of the server's log.
func (n *Node) LogFile() string { return n.folder.path(n.name + ".log") }

func (n *Node) running() *Process {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.process == nil || n.process.ended() {
		return nil
	}
	return n.process
}

func (n *Node) start(ctx context.Context) error {
	p, err := n.launch(ctx, n.command)
	if err != nil {
		return err
	}
	n.mu.Lock()
	n.process = p
	n.mu.Unlock()

	if err := n.awaitReady(ctx, p); err != nil {
		p.Kill()
		if ctx.Err() != nil {
			return fmt.Errorf("start %s: %w", n.name, ctx.Err())
		}
		return fmt.Errorf("start %s: %w\nThe end of %s:\n%s", n.name, err, n.LogFile(), p.LogTail())
	}
	return nil
}

// setUp runs a tool that must succeed before the server can start.
func (n *Node) setUp(ctx context.Context, tool Command) error {
	p, err := n.launch(ctx, tool)
	if err != nil {
		return err
	}
	if err := finish(ctx, p); err != nil {
		return fmt.Errorf("set up %s: %w", n.name, err)
	}
	return nil
}

// launch starts a process that holds the node's lock as descriptor 3.
func (n *Node) launch(ctx context.Context, c Command) (*Process, error) {
	lock, err := n.folder.lockNode(ctx, n.name)
	if err != nil {
		return nil, err
	}
	defer lock.file.Close()
	if n.prepare != nil {
		if err := n.prepare(); err != nil {
			return nil, fmt.Errorf("prepare %s: %w", n.name, err)
		}
	}
	c.LogFile = n.LogFile()
	c.files = append([]*os.File{lock.file}, c.files...)
	return StartProcess(c)
}

func (n *Node) awaitReady(ctx context.Context, p *Process) error {
	for deadline := time.Now().Add(startLimit); ; {
		probeCtx, cancel := context.WithTimeout(ctx, 10*time.Second)
		err := n.probe(probeCtx)
		cancel()
		switch {
		case p.ended():
			return errors.Join(errors.New("it exited"), p.Wait())
		case err == nil:
			return nil
		case time.Now().After(deadline):
			return fmt.Errorf("not ready after %s: %w", startLimit, err)
		}
		if err := pause(ctx, 40*time.Millisecond); err != nil {
			return err
		}
	}
}

// finish waits for a tool, and kills it if ctx ends first.
func finish(ctx context.Context, p *Process) error {
	select {
	case <-ctx.Done():
		p.Kill()
		return ctx.Err()
	case <-p.Done():
	}
	if err := p.Wait(); err != nil {
		return fmt.Errorf("%w; its last output:\n%s", err, p.LogTail())
	}
	return nil
}
