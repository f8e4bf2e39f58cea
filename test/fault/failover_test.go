package fault_test

import (
	"net"
	"net/url"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// TestFailOver promotes a synchronous standby under load. Nothing may be lost or out of order, with no repair and no restart.
func TestFailOver(t *testing.T) {
	t.Run("a URL with both hosts", func(t *testing.T) {
		primary, standby := replicated(t)
		// The standby comes first, so that a stage has to tell them apart.
		both := strings.Replace(primary.URL(), hostOf(t, primary), hostOf(t, standby)+","+hostOf(t, primary), 1)
		failOver(t, both, primary, standby, func() {})
	})
	t.Run("one address", func(t *testing.T) {
		primary, standby := replicated(t)
		var target atomic.Pointer[string]
		target.Store(new(hostOf(t, primary)))
		failOver(t, strings.Replace(primary.URL(), hostOf(t, primary), forward(t, &target), 1), primary, standby, func() {
			target.Store(new(hostOf(t, standby)))
			time.Sleep(time.Second) // in which the address leads to a server that is read-only
		})
	})
}

func failOver(t *testing.T, postgresURL string, primary, standby *servers.Postgres, redirect func()) {
	in := installOn(t, postgresURL, 2)
	for range 2 {
		in.addTenant(t, everyKind...)
	}
	limited := in.addTenant(t, healthy, ordered)
	stop := in.flow(t, 25, in.allTenants()...)
	in.putTenant(t, limited, `{"rate_limit": 20}`)
	in.letFlow(t, 2*time.Second)

	// A primary that goes silent takes longer to notice than one whose connections close.
	if *full {
		for _, pid := range primary.PIDs() {
			_ = syscall.Kill(pid, syscall.SIGSTOP) // a backend may just have ended
		}
	} else {
		primary.Kill()
	}
	redirect()
	execute(t, standby, `SELECT pg_promote()`)
	promoted, next := time.Now(), int(in.allTenants()[0].offered.Load())
	if !drains(func() int { return max(0, next+1-in.endpoints()[0].tally().delivered) }) {
		t.Fatal("nothing has been delivered since the fail-over")
	}
	t.Logf("new events were arriving %s after the promotion", time.Since(promoted).Round(100*time.Millisecond))
	primary.Kill()
	stop()
	testenv.Eventually(t, "the API to write to the new primary", func() bool {
		return in.api(in.Instances("ingest")[0]).Call(t.Context(), "PUT", "/tenants/"+limited.name, `{"rate_limit": null}`, nil) == nil
	})
	must(t, in.publish(t.Context(), in.addTenant(t, healthy), 10))
	in.settle(t)
	in.checkInstances(t)
}

func replicated(t *testing.T) (primary, standby *servers.Postgres) {
	useBench(t)
	primary, err := servers.StartPostgres(t.Context(), servers.Options{Dir: t.TempDir()})
	must(t, err)
	t.Cleanup(func() { primary.Kill(); must(t, primary.Close()) })
	standby, err = primary.StartStandby(t.Context(), t.TempDir())
	must(t, err)
	t.Cleanup(func() { standby.Kill(); must(t, standby.Close()) })
	execute(t, primary, `ALTER SYSTEM SET synchronous_standby_names = '*'`)
	execute(t, primary, `SELECT pg_reload_conf()`)
	testenv.Eventually(t, "the standby to be synchronous", func() bool {
		return execute(t, primary, `SELECT FROM pg_stat_replication WHERE sync_state = 'sync'`) == 1
	})
	return primary, standby
}

func execute(t *testing.T, server *servers.Postgres, sql string) (rows int64) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), server.URL())
	must(t, err)
	defer conn.Close(t.Context())
	tag, err := conn.Exec(t.Context(), sql)
	must(t, err)
	return tag.RowsAffected()
}

func hostOf(t *testing.T, server *servers.Postgres) string {
	u, err := url.Parse(server.URL())
	must(t, err)
	return u.Host
}

// forward returns an address whose new connections go to the target of the moment, as a load balancer's or a DNS name's do.
func forward(t *testing.T, target *atomic.Pointer[string]) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	return testenv.Forward(t, listener, func() string { return *target.Load() })
}
