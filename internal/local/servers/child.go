package servers

import (
	"fmt"
	"os"
)

// These first arguments look like flags, so a program that forgot
// RunChildIfAsked rejects them instead of starting itself over and over.
const (
	clickHouseChild = "--run-as-local-clickhouse"
	brokerChild     = "--run-as-local-broker"
)

// RunChildIfAsked must come first in main or TestMain. If this package started
// the process to be ClickHouse or the embedded broker, it runs that server and
// exits. Otherwise it returns at once.
func RunChildIfAsked() {
	if len(os.Args) < 4 {
		return
	}
	var err error
	switch os.Args[1] {
	case clickHouseChild:
		err = runClickHouse(os.Args[2], os.Args[3:])
	case brokerChild:
		err = runEmbeddedBroker(os.Args[2], os.Args[3])
	default:
		return
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func childCommand(args ...string) (Command, error) {
	self, err := os.Executable()
	if err != nil {
		return Command{}, fmt.Errorf("find this program's own file: %w", err)
	}
	return Command{Path: self, Args: args}, nil
}
