package testenv

import (
	"cmp"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Pooled returns the plain URL of a database behind PgBouncer, in transaction mode with a pool of five, until the test
// ends. Outside CI, where PgBouncer is not installed, it returns the URL that it was given.
func Pooled(t testing.TB, databaseURL string) string {
	t.Helper()
	onPath, _ := exec.LookPath("pgbouncer")
	inSbin, _ := exec.LookPath("/usr/sbin/pgbouncer")
	program := cmp.Or(onPath, inSbin)
	if program == "" && !inCI() {
		return databaseURL
	}
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("start PgBouncer: %v", err)
		}
	}
	u, err := url.Parse(databaseURL)
	check(err)
	free, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	password, _ := u.User.Password()
	config := filepath.Join(t.TempDir(), "pgbouncer.ini")
	check(os.WriteFile(config, fmt.Appendf(nil, `[databases]
%s = host=%s port=%s user=%s password='%s'
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 5
`, u.Path[1:], u.Hostname(), cmp.Or(u.Port(), "5432"), u.User.Username(), password, free.Addr().(*net.TCPAddr).Port), 0o600))

	pooler := exec.Command(cmp.Or(program, "pgbouncer"), "--quiet", config)
	if os.Geteuid() == 0 {
		pooler.Args = append(pooler.Args, "--user", "nobody") // it refuses to run as root
	}
	u.Host, u.RawQuery = free.Addr().String(), ""
	check(free.Close())
	check(pooler.Start())
	t.Cleanup(func() {
		_ = pooler.Process.Kill()
		_ = pooler.Wait() // it reports the kill
	})
	Eventually(t, "PgBouncer to listen", func() bool {
		conn, err := net.Dial("tcp", u.Host)
		return err == nil && conn.Close() == nil
	})
	return u.String()
}
