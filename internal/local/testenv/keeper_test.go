package testenv

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

var asPackage = flag.Bool("as-package", false, "be one package of the run that TestPackagesOfARunShareAServer stages")

// usePostgres prints the server's address and start, and again for each line of input.
func usePostgres(t *testing.T) {
	conn, err := pgx.Connect(t.Context(), Postgres(t))
	if err != nil {
		t.Fatal(err)
	}
	for input, more := bufio.NewScanner(os.Stdin), true; more; more = input.Scan() {
		var started time.Time
		if err := conn.QueryRow(t.Context(), "SELECT pg_postmaster_start_time()").Scan(&started); err != nil {
			t.Fatal(err)
		}
		fmt.Printf("server postgres://127.0.0.1:%d/%d\n", conn.Config().Port, started.UnixMicro())
	}
}

// stagedRun is a shell under the name go, which runs this binary as its packages.
type stagedRun struct {
	*exec.Cmd
	input  io.WriteCloser
	output *bufio.Scanner
	temp   string
}

func stageRun(t *testing.T, script string) *stagedRun {
	t.Helper()
	shell := filepath.Join(t.TempDir(), "go")
	r := &stagedRun{temp: t.TempDir()}
	r.Cmd = exec.Command(shell, "-c", script, os.Args[0], "-test.run=^TestPackagesOfARunShareAServer$", "-as-package")
	r.Env = append(os.Environ(), "TMPDIR="+r.temp, postgresServer.variable()+"=")
	r.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	r.Stderr = t.Output()
	input, inputErr := r.StdinPipe()
	output, outputErr := r.StdoutPipe()
	for _, err := range []error{inputErr, outputErr, os.Symlink("/bin/sh", shell), r.Start()} {
		if err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-r.Process.Pid, syscall.SIGKILL)
		_ = r.Wait()
	})
	r.input, r.output = input, bufio.NewScanner(output)
	return r
}

func (r *stagedRun) nextServer(t *testing.T) string {
	t.Helper()
	for r.output.Scan() {
		if server, ok := strings.CutPrefix(r.output.Text(), "server "); ok {
			return server
		}
		t.Log(r.output.Text())
	}
	t.Fatal("the run ended without naming a server")
	return ""
}

// wantNothingLeft does not wait for the shell, which so stays a zombie.
func (r *stagedRun) wantNothingLeft(t *testing.T, server string) {
	t.Helper()
	address, err := url.Parse(server)
	if err != nil {
		t.Fatal(err)
	}
	Eventually(t, "the server and its data to go", func() bool {
		conn, dialErr := net.Dial("tcp", address.Host)
		if dialErr == nil {
			conn.Close()
		}
		left, err := os.ReadDir(r.temp)
		return dialErr != nil && err == nil && len(left) == 0
	})
}

func TestPackagesOfARunShareAServer(t *testing.T) {
	if *asPackage {
		usePostgres(t)
		return
	}
	t.Run("at once and after a gap, until the run is killed and its last package ends", func(t *testing.T) {
		t.Parallel()
		// Each cat ends only if the keeper does not hold the output of the package that started it.
		run := stageRun(t, `"$0" "$@" </dev/null 2>&1 | cat & "$0" "$@" </dev/null 2>&1 | cat; wait; sleep 1; "$0" "$@"; exit`)
		first, second, afterGap := run.nextServer(t), run.nextServer(t), run.nextServer(t)
		if err := run.Process.Kill(); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Second) // for the keeper to get it wrong
		fmt.Fprintln(run.input)
		if orphaned := run.nextServer(t); first != second || first != afterGap || first != orphaned {
			t.Fatalf("the packages used %s, %s, %s and %s", first, second, afterGap, orphaned)
		}
		run.input.Close()
		run.wantNothingLeft(t, first)
	})
	t.Run("until Ctrl-C", func(t *testing.T) {
		t.Parallel()
		run := stageRun(t, `"$0" "$@"; exit`)
		server := run.nextServer(t)
		if err := syscall.Kill(-run.Process.Pid, syscall.SIGINT); err != nil {
			t.Fatal(err)
		}
		run.wantNothingLeft(t, server)
	})
}
