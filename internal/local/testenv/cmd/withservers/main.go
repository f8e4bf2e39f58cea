// Command withservers runs a command with one set of servers that the tests of
// all packages share, and removes the servers afterwards:
//
//	go run ./internal/local/testenv/cmd/withservers -- go test ./...
//
// With no command it prints the variables that name the servers, and stays up
// until it is interrupted.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func main() {
	servers.RunChildIfAsked()
	command := os.Args[1:]
	if len(command) > 0 && command[0] == "--" {
		command = command[1:]
	}
	if err := run(command); err != nil {
		fmt.Fprintln(os.Stderr, "withservers:", err)
		os.Exit(1)
	}
}

func run(command []string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	dir, err := os.MkdirTemp("", "hookflume-test-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()

	running, err := servers.Start(ctx, servers.Options{Dir: dir, Kafka: testenv.KafkaKind(os.Stderr), Progress: os.Stderr})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, running.Close()) }()
	variables := []string{
		"HOOKFLUME_TEST_KAFKA_BROKERS=" + strings.Join(running.Kafka.Brokers(), ","),
		"HOOKFLUME_TEST_POSTGRES_URL=" + running.Postgres.URL(),
		"HOOKFLUME_TEST_CLICKHOUSE_URL=" + running.ClickHouse.URL(),
		"HOOKFLUME_TEST_CLICKHOUSE_HTTP_URL=" + running.ClickHouse.HTTPURL(),
	}
	if len(command) == 0 {
		fmt.Println(strings.Join(variables, "\n"))
		<-ctx.Done()
		return nil
	}

	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Env = append(os.Environ(), variables...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	cmd.WaitDelay = 10 * time.Second
	return cmd.Run()
}
