// Package scratch makes and removes throwaway databases and topics on servers that others use too.
package scratch

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

const patience = time.Minute

// Name returns a new name, fit for a database or a topic prefix, that says what it is for.
func Name(purpose string) string {
	return "hookflume_" + purpose + "_" + strings.ToLower(rand.Text()[:12])
}

// Database is a new, empty database.
type Database struct {
	URL  string
	Drop func() error
}

// Postgres creates a database on the server of the URL, whose own database is left alone.
func Postgres(server, name string) (Database, error) {
	return create(server, name, "WITH (FORCE)", func(ctx context.Context, statement string) error {
		conn, err := pgx.Connect(ctx, server)
		if err != nil {
			return err
		}
		defer conn.Close(ctx)
		_, err = conn.Exec(ctx, statement)
		return err
	})
}

// ClickHouse creates a database on the server of the URL, whose own database is left alone.
func ClickHouse(server, name string) (Database, error) {
	return create(server, name, "SYNC", func(ctx context.Context, statement string) error {
		options, err := clickhouse.ParseDSN(server)
		if err != nil {
			return errMalformed
		}
		options.Auth.Database = "system" // the one in the URL need not exist
		conn, err := clickhouse.Open(options)
		if err != nil {
			return err
		}
		defer conn.Close()
		return conn.Exec(ctx, statement)
	})
}

// errMalformed stands in for errors that would quote the password.
var errMalformed = errors.New("a server's URL is not of the form scheme://user:password@host:port/database")

func create(server, name, dropOptions string, exec func(context.Context, string) error) (Database, error) {
	u, err := url.Parse(server)
	if err != nil || u.Host == "" {
		return Database{}, errMalformed
	}
	run := func(statement string) error {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if err := exec(ctx, statement); err != nil {
			return fmt.Errorf("%s on %s: %w", statement, u.Host, err)
		}
		return nil
	}
	if err := run("CREATE DATABASE " + name); err != nil {
		return Database{}, err
	}
	u.Path = "/" + name
	return Database{URL: u.String(), Drop: func() error { return run("DROP DATABASE IF EXISTS " + name + " " + dropOptions) }}, nil
}

// RemoveTopics deletes the topics and groups whose names start with the prefix. It ignores refusals of single ones: a
// group whose member was killed cannot go until that member's session has run out.
func RemoveTopics(client *kgo.Client, prefix string) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	admin := kadm.NewClient(client)
	foreign := func(name string) bool { return !strings.HasPrefix(name, prefix) }
	groups, groupsErr := admin.ListGroups(ctx)
	if names := slices.DeleteFunc(groups.Groups(), foreign); len(names) > 0 {
		_, groupsErr = admin.DeleteGroups(ctx, names...)
	}
	topics, topicsErr := admin.ListTopics(ctx)
	if names := slices.DeleteFunc(topics.Names(), foreign); len(names) > 0 {
		_, topicsErr = admin.DeleteTopics(ctx, names...)
	}
	if err := errors.Join(groupsErr, topicsErr); err != nil {
		return fmt.Errorf("remove the topics and groups of %s: %w", prefix, err)
	}
	return nil
}
