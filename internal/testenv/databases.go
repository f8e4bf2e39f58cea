package testenv

import (
	"context"
	"net/url"
	"testing"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/jackc/pgx/v5"
)

// Postgres returns the URL of a new, empty database that is dropped when the
// test ends.
func Postgres(t testing.TB) string {
	t.Helper()
	server := running(t).postgresURL(t)
	return newDatabase(t, server, "WITH (FORCE)", func(ctx context.Context, statement string) error {
		conn, err := pgx.Connect(ctx, server)
		if err != nil {
			return err
		}
		defer conn.Close(ctx)
		_, err = conn.Exec(ctx, statement)
		return err
	})
}

// ClickHouse returns the native-protocol URL of a new, empty database that is
// dropped when the test ends.
func ClickHouse(t testing.TB) string {
	t.Helper()
	server := running(t).clickHouseURL(t)
	return newDatabase(t, server, "SYNC", func(ctx context.Context, statement string) error {
		options, err := clickhouse.ParseDSN(server)
		if err != nil {
			return err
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

func newDatabase(t testing.TB, server, dropOptions string, exec func(context.Context, string) error) string {
	t.Helper()
	u, err := url.Parse(server)
	if err != nil {
		t.Fatal("the test server's URL is not valid") // err would quote the password
	}
	run := func(statement string) error {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		return exec(ctx, statement)
	}
	name := uniqueName()
	if err := run("CREATE DATABASE " + name); err != nil {
		t.Fatalf("create a database on %s: %v", u.Redacted(), err)
	}
	t.Cleanup(func() {
		if err := run("DROP DATABASE IF EXISTS " + name + " " + dropOptions); err != nil {
			t.Errorf("drop the database %s: %v", name, err)
		}
	})
	u.Path = "/" + name
	return u.String()
}
