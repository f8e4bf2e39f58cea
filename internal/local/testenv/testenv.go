// Package testenv gives tests real Kafka, Postgres and ClickHouse servers.
//
// All packages of one `go test` run share one set. A server starts the first
// time that a test asks for it, and goes, with its data, when the run has ended.
// These variables name servers that are already running, to use instead:
//
//	HOOKFLUME_TEST_KAFKA_BROKERS
//	HOOKFLUME_TEST_POSTGRES_URL
//	HOOKFLUME_TEST_CLICKHOUSE_URL
//
// Kafka is Apache Kafka if Java is there, and otherwise the embedded broker.
// With CI=true nothing is skipped or replaced: what is missing fails the test.
package testenv

import (
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/local/servers"
)

// patience is generous because it only costs time when a test is failing.
const patience = 60 * time.Second

// Main is the whole body of a package's TestMain. The cleanups run after the last test.
func Main(m *testing.M, cleanups ...func() error) {
	servers.RunChildIfAsked()
	runKeeperIfAsked()
	shared = &serverSet{}
	code := m.Run()
	for _, cleanup := range cleanups {
		if err := cleanup(); err != nil {
			fmt.Fprintln(os.Stderr, "testenv:", err)
			code = 1
		}
	}
	os.Exit(code)
}

// Need skips the test if tool is not on PATH, or fails it in CI.
func Need(t testing.TB, tool string) {
	t.Helper()
	if _, err := exec.LookPath(tool); err != nil {
		Missing(t, tool+" on PATH")
	}
}

// Eventually polls cond until it holds, and fails the test after a minute.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for wait := 2 * time.Millisecond; !cond(); wait = min(2*wait, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %s for: %s", patience, what)
		}
		time.Sleep(wait)
	}
}

// Missing skips the test for want of something, or fails it in CI.
func Missing(t testing.TB, what string) {
	t.Helper()
	if inCI() {
		t.Fatalf("this test needs %s, and CI=true allows no skipping", what)
	}
	t.Skipf("this test needs %s", what)
}

func inCI() bool { return os.Getenv("CI") == "true" }
