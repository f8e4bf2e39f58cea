package servers_test

import (
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// startScript returns once the script has printed the variable it is given.
func startScript(t *testing.T, onTerm string) *servers.Process {
	t.Helper()
	p, err := servers.StartProcess(servers.Command{
		Path: "sh", Args: []string{"-c", `trap '` + onTerm + `' TERM; echo "$WORD"; while :; do sleep 0.05; done`},
		Env: []string{"WORD=ready"}, LogFile: filepath.Join(t.TempDir(), "log"),
	})
	check(t, err)
	t.Cleanup(p.Kill)
	testenv.Eventually(t, "the script's output", func() bool { return p.LogTail() == "ready" })
	return p
}

func TestProcess(t *testing.T) {
	t.Parallel()
	t.Run("is out of reach of Ctrl-C", func(t *testing.T) {
		p := startScript(t, "")
		if group, err := syscall.Getpgid(p.PID()); err != nil || group != p.PID() {
			t.Fatalf("process %d is in group %d (%v)", p.PID(), group, err)
		}
	})
	t.Run("stops when asked", func(t *testing.T) {
		check(t, startScript(t, "exit 0").Stop(time.Minute))
	})
	t.Run("reports its exit status", func(t *testing.T) {
		wantError(t, startScript(t, "exit 3").Stop(time.Minute), "exit status 3")
	})
	t.Run("is killed if it will not stop", func(t *testing.T) {
		p := startScript(t, "")
		wantError(t, p.Stop(10*time.Millisecond), "was killed")
		wantError(t, p.Wait(), "signal: killed")
	})
	t.Run("names a program that is missing", func(t *testing.T) {
		_, err := servers.StartProcess(servers.Command{Path: "no-such-program"})
		wantError(t, err, "no-such-program")
	})
}
