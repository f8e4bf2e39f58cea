package e2e_test

import (
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

// Each server closes a connection that has been idle for 50 ms, and the events come in bursts about that far apart, so
// that closes cross requests.
func TestRealServersWithShortKeepAlives(t *testing.T) {
	t.Parallel()
	events := sized(1000, 100_000)
	acme := start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "1h"}).tenant(t, "acme")
	logs := map[string]string{}
	for file, command := range map[string][]string{
		"nginx.conf": {"nginx", "-p", ".", "-e", "stderr", "-c"}, "server.js": {"node"}, "server.py": {"python3"},
	} {
		var address string
		address, logs[file] = runServer(t, file, command)
		acme.listen(settings{URL: "http://" + address + "/" + file}, accept)
	}
	seen := func(file string) int {
		log, err := os.ReadFile(logs[file])
		must(t, err)
		lines := slices.DeleteFunc(strings.Fields(string(log)), func(line string) bool { return !strings.HasPrefix(line, "evt") })
		return len(slices.Compact(slices.Sorted(slices.Values(lines))))
	}

	began, dice := time.Now(), rand.New(rand.NewPCG(1, 1))
	for ids := range slices.Chunk(numbered("evt", events), 40) {
		acme.publish(ids...)
		time.Sleep(time.Duration(20+dice.IntN(50)) * time.Millisecond)
	}
	inTiers := func() int64 { return acme.unread(t, "retrier", acme.ends(t, acme.topics.Retry(tier.Tier{Name: "1h"}))) }
	for file := range logs {
		for count := 0; count < events && inTiers() == 0; count = seen(file) {
			poll(t, "more requests at "+file, func() bool { return seen(file) > count || inTiers() > 0 })
		}
	}
	acme.pass(t, "deliverer", acme.topics.Deliveries())
	acme.pass(t, "recorder", acme.topics.Outcomes())
	t.Logf("%d deliveries to each of three servers in %s; requests by outcome: %q", events, time.Since(began).Round(time.Second),
		acme.query(t, "SELECT concatWithSeparator(' ', count(), outcome, error) FROM attempts GROUP BY outcome, error"))
	equal(t, "deliveries in the retry tier", inTiers(), 0)
	for file := range logs {
		equal(t, "events at "+file, seen(file), events)
	}
}

// runServer runs a command on a file of testdata/servers, and returns its address and its log of requests.
func runServer(t *testing.T, file string, command []string, replacements ...string) (address, log string) {
	t.Helper()
	if path, err := exec.LookPath("/usr/sbin/" + command[0]); err == nil {
		command[0] = path // which is not on an ordinary user's PATH
	}
	testenv.Need(t, command[0])
	free, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	address = free.Addr().String()
	_, port, _ := net.SplitHostPort(address)
	source, err := os.ReadFile(filepath.Join("testdata", "servers", file))
	must(t, err)
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, file), []byte(strings.NewReplacer(append(replacements, "PORT", port)...).Replace(string(source))), 0o600))

	server := exec.CommandContext(t.Context(), command[0], append(command[1:], filepath.Join(dir, file))...)
	server.Dir, server.Stderr = dir, t.Output()
	must(t, free.Close())
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() }) // the end of the test has killed it
	testenv.Eventually(t, command[0]+" to listen", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return address, filepath.Join(dir, "seen.log")
}
