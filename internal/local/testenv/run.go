package testenv

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
)

// process is known by its start too, because an ID is given out again.
type process struct {
	pid     int
	started string
}

// thisRun is the `go test` that started this binary. It lasts through the gaps
// in which the next package is compiled. A binary that was started in another
// way is a run of its own, since a shell or an editor may stay for days.
func thisRun() (process, error) {
	if parent, name, ok := inspect(os.Getppid()); ok && name == "go" {
		return parent, nil
	}
	self, _, ok := inspect(os.Getpid())
	if !ok {
		return process{}, errors.New("cannot inspect processes, which takes /proc on Linux and ps elsewhere")
	}
	return self, nil
}

func (p process) alive() bool {
	now, _, ok := inspect(p.pid)
	return ok && now == p
}

// inspect reports false for a process that has ended, even if nobody has waited for it yet.
func inspect(pid int) (p process, name string, ok bool) {
	var state, started string
	if runtime.GOOS == "linux" {
		// The format is "pid (name) state ...", with the start as field 22. A name can hold anything.
		text, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
		_, stat, _ := strings.Cut(string(text), "(")
		end := strings.LastIndexByte(stat, ')')
		fields := strings.Fields(stat[end+1:])
		if end < 0 || len(fields) < 20 {
			return process{}, "", false
		}
		name, state, started = stat[:end], fields[0], fields[19]
	} else {
		// The start is five words, such as "Mon Jan 5 10:00:00 2026".
		ps := exec.Command("/bin/ps", "-o", "stat=", "-o", "lstart=", "-o", "comm=", "-p", strconv.Itoa(pid))
		ps.Env = []string{"LC_ALL=C"}
		text, _ := ps.Output()
		fields := strings.Fields(string(text))
		if len(fields) < 7 {
			return process{}, "", false
		}
		name, state, started = filepath.Base(fields[len(fields)-1]), fields[0], strings.ReplaceAll(fields[3]+fields[4], ":", "")
	}
	return process{pid: pid, started: started}, name, !strings.HasPrefix(state, "Z")
}
