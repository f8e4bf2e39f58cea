// Package fault_test runs the real programs on real servers, breaks them, and compares what receivers got with what
// the API accepted. With no flag everything is small. The full sizes want a machine with nothing else to do:
//
//	go test ./test/fault -v -timeout 30m -run TestFaults -full
//	go test ./test/fault -v -timeout 30m -run TestFaults -full -brokers 3 -faults 27 -deliveries 100000 -span 2m
//	go test ./test/fault -v -timeout 30m -run 'TestScenarios|TestOutages|TestFailOver' -full
package fault_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

var (
	full    = flag.Bool("full", false, "run at full size, and check the targets that need a quiet machine")
	seed    = flag.Uint64("seed", 1, "decides the faults, their order and length, and which requests fail")
	brokers = flag.Int("brokers", 1, "Kafka brokers; with 3, TestFaults kills partition leaders")
	keep    = flag.Bool("keep", false, "keep the logs of a run that passes")
)

// sized chooses between the sizes of the short run and of -full.
func sized[T any](short, long T) T {
	if *full {
		return long
	}
	return short
}

// bench is what all tests share. They take turns with it, and leave its servers running.
type bench struct {
	*servers.Servers
	dir string
}

var (
	shared  bench
	prepare = sync.OnceValue(shared.start)
)

func TestMain(m *testing.M) {
	servers.RunChildIfAsked()
	code := m.Run()
	if err := shared.close(code != 0 || *keep); err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func useBench(t *testing.T) *bench {
	t.Helper()
	testenv.NeedApacheKafka(t)
	if err := prepare(); err != nil {
		t.Fatal(err)
	}
	return &shared
}

func (b *bench) start() (err error) {
	if err := testenv.TakeTurn(); err != nil {
		return err
	}
	if b.dir, err = os.MkdirTemp("", "hookflume-fault-"); err != nil {
		return err
	}
	var group errgroup.Group
	group.Go(b.build)
	group.Go(func() (err error) {
		b.Servers, err = servers.Start(context.Background(), servers.Options{
			Dir: b.path("servers"), Kafka: servers.KafkaApache, Brokers: *brokers, Progress: os.Stderr,
		})
		return err
	})
	return group.Wait()
}

// build makes the programs as they are released, whatever flags the test has.
func (b *bench) build() error {
	args := []string{"build", "-race=false", "-buildvcs=false", "-ldflags=-w", "-o", b.path("bin") + string(filepath.Separator)}
	for _, stage := range stack.Names() {
		args = append(args, "../../cmd/"+stage)
	}
	if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("build the stages: %w\n%s", err, output)
	}
	return nil
}

func (b *bench) path(names ...string) string { return filepath.Join(b.dir, filepath.Join(names...)) }

func (b *bench) close(keepLogs bool) (err error) {
	if b.dir == "" {
		return nil
	}
	if b.Servers != nil {
		// The data is about to go, so a clean stop would be wasted.
		b.Kafka.Kill()
		b.ClickHouse.Kill()
		err = b.Close()
	}
	if keepLogs {
		fmt.Println("The logs and the servers' data are kept in", b.dir)
		return errors.Join(err, os.RemoveAll(b.path("bin")))
	}
	return errors.Join(err, os.RemoveAll(b.dir))
}

// server is Postgres, ClickHouse, one broker or all of them.
type server interface {
	Stop() error
	Kill()
	Restart(context.Context) error
	PIDs() []int
}

// freeze halts a server with its connections open, which to its clients is a network that has gone silent.
func freeze(s server, d time.Duration) error {
	pids := s.PIDs()
	signal := func(sig syscall.Signal) (err error) {
		for _, pid := range pids {
			if failure := syscall.Kill(pid, sig); !errors.Is(failure, syscall.ESRCH) {
				err = errors.Join(err, failure)
			}
		}
		return err
	}
	err := signal(syscall.SIGSTOP)
	time.Sleep(d)
	return errors.Join(err, signal(syscall.SIGCONT))
}

// crash kills a server until the returned function is called, or else until the test ends.
func crash(t *testing.T, s server) (restart func()) {
	s.Kill()
	restart = sync.OnceFunc(func() {
		if err := s.Restart(context.Background()); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(restart)
	return restart
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
