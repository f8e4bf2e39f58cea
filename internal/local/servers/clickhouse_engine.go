package servers

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/creack/pty"
	"github.com/ebitengine/purego"
	"golang.org/x/sys/unix"
)

// runClickHouse is the child's side: it hands the process to the engine.
//
// The engine runs as an interactive session on a terminal that nobody watches.
// In any other mode, one wrong password or reset connection aborts the whole
// process (ClickHouse issue 115666). The waiting prompt also keeps the engine
// alive at no cost, and leaving the prompt is its clean shutdown.
func runClickHouse(library string, args []string) error {
	keyboard, terminal, err := pty.Open()
	if err != nil {
		return fmt.Errorf("open a terminal for ClickHouse: %w", err)
	}
	defer keyboard.Close()
	defer terminal.Close()
	if err := unix.Dup2(int(terminal.Fd()), syscall.Stdin); err != nil {
		return err
	}
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	go func() {
		<-stop
		// Again and again, as what is typed before the prompt appears can be lost.
		for {
			if _, err := keyboard.WriteString("exit\n"); err != nil {
				return
			}
			time.Sleep(200 * time.Millisecond)
		}
	}()
	return callEngine(library, slices.Concat([]string{
		"clickhouse", "--interactive", "--disable_suggestion", "--highlight=0", "--history_file=history",
		"--progress=off", "--progress-table=off",
	}, args))
}

func callEngine(library string, args []string) error {
	runtime.LockOSThread()
	handle, err := purego.Dlopen(library, purego.RTLD_NOW|purego.RTLD_LOCAL)
	if err != nil {
		return fmt.Errorf("load ClickHouse: %w", err)
	}
	var query func(argc int32, argv **byte) uintptr
	var resultError func(result uintptr) string
	purego.RegisterLibFunc(&query, handle, "chdb_query_cmdline")
	purego.RegisterLibFunc(&resultError, handle, "chdb_result_error")

	argv, err := syscall.SlicePtrFromStrings(args)
	if err != nil {
		return err
	}
	result := query(int32(len(args)), &argv[0])
	runtime.KeepAlive(argv)
	if message := resultError(result); message != "" {
		return errors.New(message)
	}
	return nil
}
