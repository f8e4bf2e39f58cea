// Package fleet runs instances of stages as child processes, for the benchmark and the fault test.
// Every instance dies with this process.
package fleet

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/servers"
)

// Options say how to run a stage.
type Options struct {
	// Command gives the program that runs the named stage, and then its arguments. The program must take its settings
	// from HOOKFLUME_* variables, and serve /readyz on HOOKFLUME_OPS_LISTEN.
	Command func(stage string) []string
	// Variables are given to every instance. The fleet chooses HOOKFLUME_OPS_LISTEN and HOOKFLUME_LISTEN.
	Variables daemon.Variables
	// LogDir gets one file for each instance. It is created if needed.
	LogDir string
}

// Binaries is the Command for a folder that holds one program per stage.
func Binaries(dir string) func(stage string) []string {
	return func(stage string) []string { return []string{filepath.Join(dir, stage)} }
}

// Fleet is a set of instances. It is safe for concurrent use.
type Fleet struct {
	options Options

	mu        sync.Mutex
	instances []*Instance // in the order of their start, ended ones too
}

// New returns a fleet with no instances.
func New(options Options) *Fleet { return &Fleet{options: options} }

// Start adds an instance of a stage and waits until it is ready. The overrides apply to this instance only.
func (f *Fleet) Start(ctx context.Context, stage string, overrides ...daemon.Variables) (*Instance, error) {
	c, err := f.Launch(stage, overrides...)
	if err != nil {
		return nil, err
	}
	if err := c.AwaitReady(ctx); err != nil {
		c.Kill()
		return nil, err
	}
	return c, nil
}

// StartAll adds an instance for each name, in parallel, and waits until all are ready.
func (f *Fleet) StartAll(ctx context.Context, stages ...string) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, stage := range stages {
		group.Go(func() error {
			_, err := f.Start(ctx, stage)
			return err
		})
	}
	return group.Wait()
}

// Launch is Start without the wait.
func (f *Fleet) Launch(stage string, overrides ...daemon.Variables) (*Instance, error) {
	if err := os.MkdirAll(f.options.LogDir, 0o700); err != nil {
		return nil, fmt.Errorf("create the folder for logs: %w", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	c := &Instance{Stage: stage, Name: fmt.Sprintf("%s-%d", stage, len(f.instances)+1)}
	c.LogFile = filepath.Join(f.options.LogDir, c.Name+".log")
	var err error
	if c.OpsAddress, c.apiAddress, err = f.freeAddresses(); err != nil {
		return nil, fmt.Errorf("find ports for %s: %w", c.Name, err)
	}
	variables := f.options.Variables.With(overrides...).With(daemon.Variables{
		"HOOKFLUME_OPS_LISTEN": c.OpsAddress, "HOOKFLUME_LISTEN": c.apiAddress,
	})
	command := f.options.Command(stage)
	c.process, err = servers.StartProcess(servers.Command{
		Path: command[0], Args: command[1:], Env: variables.Lines(), LogFile: c.LogFile,
	})
	if err != nil {
		return nil, err
	}
	f.instances = append(f.instances, c)
	return c, nil
}

// freeAddresses never repeats an address of another instance, which may be yet to listen on it, or still be called there.
func (f *Fleet) freeAddresses() (ops, api string, err error) {
	var found []string
	for len(found) < 2 {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return "", "", err
		}
		defer listener.Close()
		address := listener.Addr().String()
		if !slices.ContainsFunc(f.instances, func(c *Instance) bool { return c.OpsAddress == address || c.apiAddress == address }) {
			found = append(found, address)
		}
	}
	return found[0], found[1], nil
}

// All lists every instance that was ever started, oldest first.
func (f *Fleet) All() []*Instance {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.instances)
}

// Instances lists the instances of a stage that have neither ended nor been told to, oldest first.
func (f *Fleet) Instances(stage string) []*Instance {
	return slices.DeleteFunc(f.All(), func(c *Instance) bool { return c.Stage != stage || c.dismissed.Load() || c.ended() })
}

// Crashes names each instance that ended without being told to, with the end of its log.
func (f *Fleet) Crashes() error {
	var errs []error
	for _, c := range f.All() {
		if c.ended() && !c.dismissed.Load() {
			errs = append(errs, c.explain(fmt.Errorf("ended by itself: %w", c.exit())))
		}
	}
	return errors.Join(errs...)
}

// Stop stops every instance in parallel, and reports those that did not end cleanly.
func (f *Fleet) Stop() error {
	instances := f.All()
	errs := make([]error, len(instances))
	var stopping sync.WaitGroup
	for i, c := range instances {
		if !c.ended() {
			stopping.Go(func() { errs[i] = c.Stop() })
		}
	}
	stopping.Wait()
	return errors.Join(errs...)
}

// Kill ends every instance with SIGKILL.
func (f *Fleet) Kill() {
	for _, c := range f.All() {
		c.Kill()
	}
}
