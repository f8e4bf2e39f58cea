package servers

import (
	"bytes"
	"os"
	"os/exec"
	"strconv"
	"syscall"
)

// startTied starts cmd so that it gets sig when the calling thread ends. A
// change of user clears that request, but Go makes it after the change.
func startTied(cmd *exec.Cmd, sig syscall.Signal) (untie func(), err error) {
	cmd.SysProcAttr.Pdeathsig = sig
	return func() {}, cmd.Start()
}

// childrenOf scans /proc, because not every kernel offers a list of children.
func childrenOf(parent int) []int {
	entries, _ := os.ReadDir("/proc") // without /proc, none can be seen
	var children []int
	for _, entry := range entries {
		pid, err := strconv.Atoi(entry.Name())
		if err != nil {
			continue
		}
		stat, err := os.ReadFile("/proc/" + entry.Name() + "/stat")
		if err != nil {
			continue
		}
		// The format is "pid (name) state ppid ...", and a name can hold anything.
		fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
		if len(fields) > 1 && string(fields[1]) == strconv.Itoa(parent) {
			children = append(children, pid)
		}
	}
	return children
}
