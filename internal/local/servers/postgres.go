package servers

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5"
)

// Postgres is a running Postgres server, with its usual durability.
type Postgres struct {
	*Node
	home *postgresHome
}

// StartPostgres starts Postgres alone, as [Start] would.
func StartPostgres(ctx context.Context, opts Options) (*Postgres, error) {
	return startPostgres(ctx, opts, postgresSources())
}

func startPostgres(ctx context.Context, opts Options, sources []postgresSource) (*Postgres, error) {
	return inFolder(ctx, opts.Dir, "postgres", func(f *folder) (*Postgres, error) {
		if opts.standbyOf != nil {
			f.state.Password = opts.standbyOf.folder.state.Password
		}
		major, err := heldPostgresMajor(f)
		if err != nil {
			return nil, err
		}
		programs, err := findPostgres(ctx, sources, major, opts.Progress)
		if err != nil {
			return nil, err
		}
		if err := f.claimPorts(ctx, []string{"postgres"}, []string{"postgres"}); err != nil {
			return nil, err
		}
		home, err := openPostgresHome(f, programs)
		if err != nil {
			return nil, fmt.Errorf("prepare the folder of Postgres: %w", err)
		}
		p := &Postgres{home: home}
		p.Node = &Node{
			name: "postgres", folder: f, command: p.serverCommand(f),
			prepare: p.forgetLastProcess, probe: p.ensureDatabase,
			// SIGTERM would wait for every client to leave.
			askToStop: func(process *Process) error { return process.Signal(syscall.SIGINT) },
		}
		if opts.standbyOf != nil {
			err = p.copyOf(ctx, opts.standbyOf, "data", "--write-recovery-conf")
		} else {
			err = p.initialize(ctx)
		}
		if err == nil && opts.TLS {
			err = p.enableTLS()
		}
		if err == nil {
			err = p.start(ctx)
		}
		if err != nil {
			return nil, errors.Join(err, home.close())
		}
		return p, nil
	})
}

// URL names the database hookflume, which exists, as a superuser.
func (p *Postgres) URL() string { return p.url(account, url.Values{"sslmode": {"disable"}}) }

// TLSURL is URL over TLS, with the server's certificate verified. It works
// only if Options.TLS was set.
func (p *Postgres) TLSURL() string {
	return p.url(account, url.Values{"sslmode": {"verify-full"}, "sslrootcert": {p.folder.path("ca.pem")}})
}

// Close stops the server and frees its folder, keeping the data.
func (p *Postgres) Close() error {
	return errors.Join(p.Stop(), p.home.close(), p.folder.lock.release())
}

func (p *Postgres) url(database string, query url.Values) string {
	u := url.URL{
		Scheme: "postgres", User: url.UserPassword(account, p.folder.state.Password),
		Host: p.folder.address("postgres"), Path: "/" + database, RawQuery: query.Encode(),
	}
	return u.String()
}

func (p *Postgres) serverCommand(f *folder) Command {
	c := p.home.command("postgres", "-D", p.home.path("data"),
		"--listen_addresses=127.0.0.1", "--port="+strconv.Itoa(f.state.Ports["postgres"]),
		"--unix_socket_directories=", "--max_connections=300", "--timezone=UTC", "--log_timezone=UTC",
		// A failed statement's text can hold a secret.
		"--log_min_error_statement=panic")
	// SIGQUIT is as sudden as SIGKILL, but takes the busy backends along.
	c.orphanSignal = syscall.SIGQUIT
	return c
}

// initialize builds the cluster under another name, so that an interrupted
// first start leaves nothing that looks like one.
func (p *Postgres) initialize(ctx context.Context) error {
	root := p.home.root
	if _, err := root.Stat("data"); err == nil {
		return nil
	}
	if err := errors.Join(root.RemoveAll("data.new"), p.home.write("password", []byte(p.folder.state.Password))); err != nil {
		return err
	}
	err := p.setUp(ctx, p.home.command("initdb", "-D", p.home.path("data.new"),
		"--username="+account, "--pwfile="+p.home.path("password"), "--auth=scram-sha-256",
		"--encoding=UTF8", "--locale=C", "--no-instructions"))
	if err != nil {
		return err
	}
	return errors.Join(root.Remove("password"), root.Rename("data.new", "data"))
}

func (p *Postgres) enableTLS() error {
	ca, err := newAuthority()
	if err != nil {
		return err
	}
	server, err := ca.issue("postgres")
	if err != nil {
		return err
	}
	p.command.Args = append(p.command.Args, "--ssl=on")
	return errors.Join(
		os.WriteFile(p.folder.path("ca.pem"), ca.certPEM, 0o600),
		p.home.write("data/server.crt", server.certPEM),
		p.home.write("data/server.key", server.keyPEM))
}

// forgetLastProcess removes the PID file of a crashed server. Postgres would
// refuse to start if that ID is a zombie's or has been given out again.
func (p *Postgres) forgetLastProcess() error { return p.home.root.RemoveAll("data/postmaster.pid") }

func (p *Postgres) ensureDatabase(ctx context.Context) error {
	conn, err := pgx.Connect(ctx, p.url("postgres", url.Values{"sslmode": {"disable"}}))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	var found bool
	err = conn.QueryRow(ctx, "SELECT EXISTS (SELECT FROM pg_database WHERE datname = $1)", account).Scan(&found)
	if err != nil || found {
		return err
	}
	_, err = conn.Exec(ctx, "CREATE DATABASE "+account)
	return err
}
