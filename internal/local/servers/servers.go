// Package servers fetches and runs real Kafka, Postgres and ClickHouse
// servers on loopback, with no container engine. It serves `hookflume dev`,
// `demo`, `bench` and the tests; no stage links it.
//
// Every server is a child process that dies with its parent. ClickHouse and
// the embedded broker are this same binary started again, so a program that
// starts servers must call [RunChildIfAsked] before anything else.
package servers

import (
	"context"
	"errors"
	"io"
	"sync"

	"golang.org/x/sync/errgroup"
)

// Options says where the servers keep their data and which Kafka to run.
type Options struct {
	// Dir holds the data, logs, ports and passwords, in one subfolder per
	// server. It is created if needed, and one program at a time can use it.
	Dir string
	// Kafka defaults to the kind Dir already holds, or else KafkaEmbedded.
	Kafka KafkaKind
	// NoKafka starts no broker, and leaves Servers.Kafka nil.
	NoKafka bool
	// Brokers defaults to the number Dir already holds, or else 1. More than
	// one needs KafkaApache; three survive the loss of any one.
	Brokers int
	// TLS adds ways in beside the plain ones, for tests of client settings: see
	// Kafka.Secure and Postgres.TLSURL. It needs KafkaApache, and for SCRAM it
	// must be set when the folder is first used.
	TLS bool
	// ClickHouseReaderGrants are the rights of the user of ClickHouse.ReaderURL,
	// each a GRANT statement without its TO: "GRANT SELECT ON hookflume.attempts".
	ClickHouseReaderGrants []string
	// Progress gets a line that says which Postgres is used, and one now and
	// then while a server is being fetched. Nil is silent.
	Progress io.Writer

	standbyOf *Postgres
}

// Servers is one running set.
type Servers struct {
	Kafka      *Kafka
	Postgres   *Postgres
	ClickHouse *ClickHouse

	lock *fileLock
}

// Start fetches what is missing, starts the three servers in parallel and
// returns once all of them answer. ctx bounds the start only: the servers run
// until Close, or until this process ends.
func Start(ctx context.Context, opts Options) (*Servers, error) {
	lock, err := lockFolder(ctx, opts.Dir)
	if err != nil {
		return nil, err
	}
	if opts.Progress != nil {
		opts.Progress = &serialWriter{w: opts.Progress}
	}
	s := &Servers{lock: lock}
	group, ctx := errgroup.WithContext(ctx)
	if !opts.NoKafka {
		group.Go(func() (err error) { s.Kafka, err = StartKafka(ctx, opts); return err })
	}
	group.Go(func() (err error) { s.Postgres, err = StartPostgres(ctx, opts); return err })
	group.Go(func() (err error) { s.ClickHouse, err = StartClickHouse(ctx, opts); return err })
	if err := group.Wait(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close stops the servers cleanly and frees the folder, keeping its data.
func (s *Servers) Close() error {
	var group errgroup.Group
	if s.Kafka != nil {
		group.Go(s.Kafka.Close)
	}
	if s.Postgres != nil {
		group.Go(s.Postgres.Close)
	}
	if s.ClickHouse != nil {
		group.Go(s.ClickHouse.Close)
	}
	return errors.Join(group.Wait(), s.lock.release())
}

// serialWriter lets three downloads share a writer that is not safe for
// concurrent use.
type serialWriter struct {
	mu sync.Mutex
	w  io.Writer
}

func (s *serialWriter) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.w.Write(p)
}
