package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// ErrNoPooler means that PgBouncer is not installed.
var ErrNoPooler = errors.New("PgBouncer is not installed: install the package pgbouncer")

// Pooler is a running PgBouncer, in transaction mode with a pool of five.
type Pooler struct {
	// URL is that of the database behind it, with no parameters.
	URL     string
	process *Process
}

const poolerConfig = `[databases]
%s = host=%s port=%s user=%s password='%s'
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 5
max_client_conn = 1000
`

// StartPooler puts PgBouncer in front of one database. It writes its settings and its log to dir.
func StartPooler(ctx context.Context, dir, databaseURL string) (*Pooler, error) {
	onPath, _ := exec.LookPath("pgbouncer")
	inSbin, _ := exec.LookPath("/usr/sbin/pgbouncer")
	if onPath == "" && inSbin == "" {
		return nil, ErrNoPooler
	}
	u, err := url.Parse(databaseURL)
	if err != nil || len(u.Path) < 2 {
		return nil, errors.New("the Postgres URL is not of the form postgres://user:password@host:5432/database")
	}
	port, err := freePort(0, nil)
	if err != nil {
		return nil, err
	}
	password, _ := u.User.Password()
	config := fmt.Appendf(nil, poolerConfig, u.Path[1:], u.Hostname(), cmp.Or(u.Port(), "5432"), u.User.Username(), strings.ReplaceAll(password, "'", "''"), port)
	settings, err := os.CreateTemp(dir, "pgbouncer-*.ini")
	if err != nil {
		return nil, err
	}
	defer settings.Close()
	if _, err := settings.Write(config); err != nil {
		return nil, err
	}
	command := Command{Path: cmp.Or(onPath, inSbin), Args: []string{settings.Name()}, LogFile: filepath.Join(dir, "pgbouncer.log")}
	if os.Geteuid() == 0 {
		// It refuses to run as root. If it changed its user itself, it would no longer die with this process.
		command.user, command.files, command.Args = &syscall.Credential{Uid: nobody, Gid: nobody}, []*os.File{settings}, []string{"/proc/self/fd/3"}
		if err := settings.Chown(nobody, nobody); err != nil {
			return nil, err
		}
	}
	process, err := StartProcess(command)
	if err != nil {
		return nil, err
	}
	u.Host, u.RawQuery = net.JoinHostPort("127.0.0.1", strconv.Itoa(port)), ""
	listening := Node{probe: func(context.Context) error {
		conn, err := net.Dial("tcp", u.Host)
		if err != nil {
			return err
		}
		return conn.Close()
	}}
	if err := listening.awaitReady(ctx, process); err != nil {
		process.Kill()
		return nil, fmt.Errorf("start PgBouncer: %w\n%s", err, process.LogTail())
	}
	return &Pooler{URL: u.String(), process: process}, nil
}

// Close ends it.
func (p *Pooler) Close() error {
	p.process.Kill()
	return nil
}
