package testenv

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/hookflume/hookflume/internal/local/servers"
)

// shared belongs to Main. It is a global because TestMain has no other way
// to hand anything to the tests.
var shared *serverSet

// serverSet holds the servers that this package's tests have asked for.
type serverSet struct {
	kafka, postgres, clickHouse lazyServer
}

func running(t testing.TB) *serverSet {
	t.Helper()
	if shared == nil {
		t.Fatal("add `func TestMain(m *testing.M) { testenv.Main(m) }` to this package")
	}
	return shared
}

// serverKind is one of the three servers.
type serverKind string

const (
	kafkaServer      serverKind = "kafka"
	postgresServer   serverKind = "postgres"
	clickHouseServer serverKind = "clickhouse"
)

func (k serverKind) variable() string {
	if k == kafkaServer {
		return "HOOKFLUME_TEST_KAFKA_BROKERS"
	}
	return "HOOKFLUME_TEST_" + strings.ToUpper(string(k)) + "_URL"
}

type server interface {
	Kill()
	Close() error
}

// start returns the running server and what its variable would hold.
func (k serverKind) start(ctx context.Context, opts servers.Options) (server, string, error) {
	switch k {
	case kafkaServer:
		opts.Kafka = KafkaKind(opts.Progress)
		kafka, err := servers.StartKafka(ctx, opts)
		if err != nil {
			return nil, "", err
		}
		return kafka, strings.Join(kafka.Brokers(), ","), nil
	case postgresServer:
		postgres, err := servers.StartPostgres(ctx, opts)
		if err != nil {
			return nil, "", err
		}
		return postgres, postgres.URL(), nil
	case clickHouseServer:
		clickHouse, err := servers.StartClickHouse(ctx, opts)
		if err != nil {
			return nil, "", err
		}
		return clickHouse, clickHouse.URL(), nil
	}
	return nil, "", fmt.Errorf("there is no server called %q", k)
}

// lazyServer is one server, looked for at most once.
type lazyServer struct {
	once    sync.Once
	address string
	err     error
	// use tells the keeper that this process needs the server, until the
	// process ends. It is kept here so that it is not collected and closed.
	use *os.File
}

// get returns the value of the kind's variable, or else the address of the
// server of this `go test` run.
func (l *lazyServer) get(t testing.TB, kind serverKind) string {
	t.Helper()
	l.once.Do(func() {
		if l.address = os.Getenv(kind.variable()); l.address == "" {
			l.address, l.use, l.err = join(kind)
		}
	})
	if l.err != nil {
		t.Fatalf("%v\nTo test against a server that is already running, set %s.", l.err, kind.variable())
	}
	return l.address
}

// KafkaKind is the broker that tests should start: Apache Kafka if it can run
// here or this is CI, and otherwise the embedded one, which it says on notices.
func KafkaKind(notices io.Writer) servers.KafkaKind {
	if inCI() || servers.ApacheAvailable() {
		return servers.KafkaApache
	}
	fmt.Fprintln(notices, "testenv: testing against the embedded broker, as Apache Kafka needs Java 17 or later and Maven")
	return servers.KafkaEmbedded
}

// userOutput writes to the terminal if there is one, because `go test ./...`
// hides all output of a package that passes.
type userOutput struct{}

func (userOutput) Write(p []byte) (int, error) {
	terminal, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0)
	if err != nil {
		return os.Stderr.Write(p)
	}
	defer terminal.Close()
	return terminal.Write(p)
}
