// Package demo is `hookflume demo`: the whole pipeline, shown once on real servers in a temporary folder.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
)

const (
	tiers = "1s,2s,3s,4s,5s"
	// patience is for the story, once the servers have been fetched and started.
	patience = time.Minute
)

// Command is `hookflume demo`.
type Command struct {
	Kafka string `enum:"embedded,apache" default:"embedded" help:"embedded, a small broker for trying things out, or apache, which needs Java 17 and Maven."`
}

// Run fails unless everything that it sets out to show has happened.
func (c *Command) Run(ctx context.Context) (err error) {
	out := os.Stdout
	dir, err := os.MkdirTemp("", "hookflume-demo-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	broker := map[string]string{"embedded": "an embedded Kafka broker (for trying things out)", "apache": "Apache Kafka"}[c.Kafka]
	fmt.Fprintf(out, "Starting Postgres, ClickHouse and %s in a temporary folder.\n", broker)
	running, err := servers.Start(ctx, servers.Options{Dir: dir, Kafka: servers.KafkaKind(c.Kafka), Progress: os.Stderr})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, running.Close()) }()

	v := stack.FreshOn(running).With(daemon.Variables{"HOOKFLUME_RETRY_TIERS": tiers, "HOOKFLUME_PARTITIONS": "3"})
	if err := stack.Migrate(ctx, v); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer listener.Close()
	log := zerolog.New(zerolog.ConsoleWriter{Out: os.Stderr, NoColor: true}).Level(zerolog.ErrorLevel).With().Timestamp().Logger()
	stages, err := stack.Start(ctx, v, log, listener, stack.Names()...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, stages.Stop()) }()
	fmt.Fprintf(out, "All five stages are up. The retry tiers are shortened to %s; the defaults are 1m,5m,30m,2h,12h.\n", tiers)

	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	api := apiclient.Client{URL: "http://" + listener.Addr().String(), Key: v["HOOKFLUME_ADMIN_KEY"], Tenant: "acme"}
	attempts, err := deliver(ctx, out, api)
	if err != nil {
		return err
	}
	if err := showHistory(ctx, out, running.ClickHouse.HTTPURL(), attempts); err != nil {
		return err
	}
	_, err = io.WriteString(out, "\nThat was all of it. `hookflume dev` starts the same and stays up.\n")
	return err
}
