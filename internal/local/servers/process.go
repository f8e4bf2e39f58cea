package servers

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
	"time"
)

// Command describes a child process for [StartProcess].
type Command struct {
	// Path is the program, looked up in PATH if it has no slash.
	Path string
	// Args does not include the program's name.
	Args []string
	// Env holds NAME=value entries that are added to this process's own.
	Env []string
	// Dir is the working folder; empty means this process's own.
	Dir string
	// LogFile has standard output and error appended to it; empty drops them.
	LogFile string

	files        []*os.File          // become descriptors 3, 4, ...
	user         *syscall.Credential // nil runs as this process's user
	orphanSignal syscall.Signal      // sent when the parent dies; SIGKILL if zero
}

// Process is a child that dies with its parent, even when the parent gets
// SIGKILL. It has a process group of its own, so Ctrl-C reaches only the
// parent, which can then stop its children in order.
type Process struct {
	process *os.Process
	logFile string
	done    chan struct{}
	err     error // set before done is closed
}

// StartProcess starts the command and returns without waiting for it.
func StartProcess(c Command) (*Process, error) {
	cmd := exec.Command(c.Path, c.Args...)
	cmd.Dir = c.Dir
	cmd.Env = append(os.Environ(), c.Env...)
	cmd.ExtraFiles = c.files
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: c.user}
	if c.LogFile != "" {
		log, err := os.OpenFile(c.LogFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return nil, fmt.Errorf("open the log of %s: %w", c.Path, err)
		}
		defer log.Close()
		cmd.Stdout, cmd.Stderr = log, log
	}

	p := &Process{logFile: c.LogFile, done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Linux signals the child when the thread that started it ends, not
		// the process, so that thread is kept for as long as the child lives.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		untie, err := startTied(cmd, cmp.Or(c.orphanSignal, syscall.SIGKILL))
		p.process = cmd.Process
		started <- err
		if err != nil {
			return
		}
		p.err = cmd.Wait()
		untie()
		close(p.done)
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("start %s: %w", c.Path, err)
	}
	return p, nil
}

// PID is the child's process ID.
func (p *Process) PID() int { return p.process.Pid }

// Done is closed once the child has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait blocks until the child has ended, and returns nil for exit status 0.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Signal sends sig to the child. A child that has ended is no error.
func (p *Process) Signal(sig os.Signal) error {
	if err := p.process.Signal(sig); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return fmt.Errorf("signal process %d: %w", p.PID(), err)
	}
	return nil
}

// Kill sends SIGKILL to the child and its own children, and waits for the child.
func (p *Process) Kill() {
	if p.ended() {
		return
	}
	children := childrenOf(p.PID())
	// The only possible failure is that the process has just ended by itself.
	_ = p.process.Kill()
	for _, pid := range children {
		_ = syscall.Kill(pid, syscall.SIGKILL)
	}
	<-p.done
}

// Stop sends SIGTERM and returns what Wait does. A child that is still there
// after grace is killed, which is an error.
func (p *Process) Stop(grace time.Duration) error {
	if err := p.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	if !p.endWithin(grace) {
		return fmt.Errorf("process %d was killed, %s after it was asked to stop", p.PID(), grace)
	}
	return p.err
}

// LogTail returns the last lines of the child's log, to quote in an error.
func (p *Process) LogTail() string {
	const maxBytes, maxLines = 8 << 10, 20
	log, err := os.Open(p.logFile)
	if err != nil {
		return "(no log)"
	}
	defer log.Close()
	size, err := log.Seek(0, io.SeekEnd)
	if err != nil {
		return "(no log)"
	}
	tail := make([]byte, min(size, maxBytes))
	n, _ := log.ReadAt(tail, size-int64(len(tail))) // a short read still helps
	lines := strings.Split(strings.TrimSpace(string(tail[:n])), "\n")
	return strings.Join(lines[max(0, len(lines)-maxLines):], "\n")
}

// endWithin reports whether the child ended by itself, and kills it if not.
func (p *Process) endWithin(grace time.Duration) bool {
	select {
	case <-p.done:
		return true
	case <-time.After(grace):
		p.Kill()
		return false
	}
}

func (p *Process) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}
