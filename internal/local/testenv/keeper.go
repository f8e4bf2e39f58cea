package testenv

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/hookflume/hookflume/internal/local/servers"
)

// `go test` runs each package as a process of its own, so a server that they
// share cannot be the child of any of them. The first to need a server starts
// its keeper: the same binary, detached. They meet in a folder that is named
// after the run. It holds these files, of which the locks are flock(2) locks,
// which the kernel frees however their holder ends.
const (
	usersLock  = "users.lock"  // shared among the packages that use the server
	startLock  = "start.lock"  // held while the server starts
	keeperLock = "keeper.lock" // held for as long as the keeper lives
	resultFile = "result.json" // a startResult
	keeperLog  = "keeper.log"
)

// keeperFlag is followed by the server's kind, the folder, and the run's ID and start.
const keeperFlag = "--run-as-test-keeper"

// The descriptors that a keeper inherits.
const (
	keeperLockFD = 3 + iota
	startLockFD
	progressFD
)

type startResult struct{ Address, Failure string }

// join returns the address of this run's server, starting its keeper if there
// is none. The server stays for at least as long as use is open.
func join(kind serverKind) (address string, use *os.File, err error) {
	run, err := thisRun()
	if err != nil {
		return "", nil, err
	}
	dir, err := privateFolder(fmt.Sprintf("hookflume-test-%d-%s-%s", run.pid, run.started, kind))
	if err != nil {
		return "", nil, err
	}
	if use, err = lock(dir, usersLock, syscall.LOCK_SH); err != nil {
		return "", nil, err
	}
	if err := ensureKeeper(kind, dir, run); err != nil {
		return "", use, fmt.Errorf("start the keeper of %s: %w", kind, err)
	}
	var result startResult
	if text, err := os.ReadFile(filepath.Join(dir, resultFile)); err != nil || json.Unmarshal(text, &result) != nil {
		log, _ := os.ReadFile(filepath.Join(dir, keeperLog)) // it only adds to the explanation
		return "", use, fmt.Errorf("the keeper of %s ended before the server was ready:\n%s", kind, log)
	}
	if result.Failure != "" {
		return "", use, errors.New(result.Failure)
	}
	return result.Address, use, nil
}

// ensureKeeper returns once a keeper has written its result, or has ended.
func ensureKeeper(kind serverKind, dir string, run process) error {
	starting, err := lock(dir, startLock, syscall.LOCK_EX)
	if err != nil {
		return err
	}
	defer starting.Close()
	keeping, err := lock(dir, keeperLock, syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		return nil
	}
	if err != nil {
		return err
	}
	defer keeping.Close()

	program := filepath.Join(dir, "keeper")
	if err := errors.Join(os.RemoveAll(filepath.Join(dir, resultFile)), os.RemoveAll(program), keepExecutable(program)); err != nil {
		return err
	}
	log, err := os.Create(filepath.Join(dir, keeperLog))
	if err != nil {
		return err
	}
	defer log.Close()
	progress, progressEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	defer progress.Close()

	keeper := exec.Command(program, keeperFlag, string(kind), dir, strconv.Itoa(run.pid), run.started)
	// It must not hold this process's output, which `go test` reads to its end. Its own session keeps Ctrl-C from it.
	keeper.Stdout, keeper.Stderr = log, log
	keeper.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	keeper.ExtraFiles = []*os.File{keeping, starting, progressEnd}
	if err := errors.Join(keeper.Start(), progressEnd.Close()); err != nil {
		return err
	}
	_, err = io.Copy(userOutput{}, progress)
	return errors.Join(err, keeper.Process.Release())
}

// keepExecutable gives this binary a second name. `go test` removes the first
// once the package is done, and ClickHouse is this binary started again.
func keepExecutable(path string) error {
	self, err := os.Executable()
	if err != nil || os.Link(self, path) == nil {
		return err
	}
	content, err := os.ReadFile(self)
	if err != nil {
		return err
	}
	// A child that is forked while the copy is open for writing would make it "busy" to run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return os.WriteFile(path, content, 0o700)
}

// runKeeperIfAsked does not return if this process was started to be a keeper.
func runKeeperIfAsked() {
	if len(os.Args) != 6 || os.Args[1] != keeperFlag {
		return
	}
	pid, err := strconv.Atoi(os.Args[4])
	if err == nil {
		err = keep(serverKind(os.Args[2]), os.Args[3], process{pid: pid, started: os.Args[5]})
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// keep runs the server until the run and all its users have gone, and then removes the folder.
func keep(kind serverKind, dir string, run process) (err error) {
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	for fd := keeperLockFD; fd <= progressFD; fd++ {
		syscall.CloseOnExec(fd)
	}
	starting, progress := os.NewFile(startLockFD, startLock), os.NewFile(progressFD, "progress")
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	go func() {
		defer stop()
		for run.alive() {
			time.Sleep(200 * time.Millisecond)
		}
		// A test can outlive a `go test` that was killed.
		if users, err := lock(dir, usersLock, syscall.LOCK_EX); err == nil {
			users.Close()
		}
	}()

	server, address, err := kind.start(ctx, servers.Options{Dir: dir, Progress: progress})
	result := startResult{Address: address}
	if err != nil {
		// The keeper stays, so that each package learns of the failure without repeating it.
		result.Failure = err.Error()
	} else {
		defer func() {
			server.Kill() // the data is about to go, so a clean stop would be wasted
			err = errors.Join(err, server.Close())
		}()
	}
	text, err := json.Marshal(result)
	if err := errors.Join(err, os.WriteFile(filepath.Join(dir, resultFile), text, 0o600), starting.Close(), progress.Close()); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// privateFolder makes or finds a temporary folder. Its name can be guessed, so
// one that another user could have prepared is refused.
func privateFolder(name string) (string, error) {
	dir, err := filepath.Abs(filepath.Join(os.TempDir(), name))
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", err
	}
	var info syscall.Stat_t
	if err := syscall.Lstat(dir, &info); err != nil {
		return "", fmt.Errorf("%s: %w", dir, err)
	}
	if int(info.Uid) != os.Geteuid() || info.Mode&0o077 != 0 {
		return "", fmt.Errorf("%s is not this user's own: remove it", dir)
	}
	return dir, nil
}

// lock holds until the file, and every copy that a child inherited, is closed.
func lock(dir, name string, how int) (*os.File, error) {
	file, err := os.OpenFile(filepath.Join(dir, name), os.O_RDONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for err = syscall.EINTR; errors.Is(err, syscall.EINTR); {
		err = syscall.Flock(int(file.Fd()), how)
	}
	if err != nil {
		file.Close()
		return nil, fmt.Errorf("lock %s: %w", file.Name(), err)
	}
	return file, nil
}
