// Package testenv gives tests real Kafka, Postgres and ClickHouse servers.
//
// A server starts the first time a test of the package asks for it, unless one
// of these names a server that is already running:
//
//	HOOKFLUME_TEST_KAFKA_BROKERS
//	HOOKFLUME_TEST_POSTGRES_URL
//	HOOKFLUME_TEST_CLICKHOUSE_URL
//
// To share one set among all packages, which is quicker:
//
//	go run ./internal/local/testenv/cmd/withservers -- go test ./...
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

// Main is the whole body of a package's TestMain.
func Main(m *testing.M) {
	servers.RunChildIfAsked()
	shared = &serverSet{}
	code := m.Run()
	if err := shared.close(); err != nil {
		fmt.Fprintln(os.Stderr, "testenv:", err)
		code = 1
	}
	os.Exit(code)
}

// Need skips the test if tool is not on PATH, or fails it in CI.
func Need(t testing.TB, tool string) {
	t.Helper()
	if _, err := exec.LookPath(tool); err != nil {
		missing(t, tool+" on PATH")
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

func missing(t testing.TB, what string) {
	t.Helper()
	if inCI() {
		t.Fatalf("this test needs %s, and CI=true allows no skipping", what)
	}
	t.Skipf("this test needs %s", what)
}

func inCI() bool { return os.Getenv("CI") == "true" }
