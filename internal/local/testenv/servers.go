package testenv

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/hookflume/hookflume/internal/local/servers"
)

// servers belongs to Main. It is a global because TestMain has no other way
// to hand anything to the tests.
var shared *serverSet

// serverSet holds the servers that this package's tests have asked for.
type serverSet struct {
	kafka, postgres, clickHouse lazyServer
}

func (s *serverSet) close() error {
	return errors.Join(s.kafka.close(), s.postgres.close(), s.clickHouse.close())
}

func running(t testing.TB) *serverSet {
	t.Helper()
	if shared == nil {
		t.Fatal("add `func TestMain(m *testing.M) { testenv.Main(m) }` to this package")
	}
	return shared
}

type server interface {
	Kill()
	Close() error
}

type startFunc func(context.Context, servers.Options) (s server, address string, err error)

// lazyServer is one server, started at most once.
type lazyServer struct {
	once    sync.Once
	dir     string
	server  server // nil unless it was started here
	address string
	err     error
}

// get returns the value of the variable, or else the address of a server of
// this package's own.
func (l *lazyServer) get(t testing.TB, variable string, start startFunc) string {
	t.Helper()
	l.once.Do(func() {
		if l.address = os.Getenv(variable); l.address != "" {
			return
		}
		if l.dir, l.err = os.MkdirTemp("", "hookflume-test-"); l.err != nil {
			return
		}
		// Not t.Context(): the server is for the tests after this one too.
		l.server, l.address, l.err = start(context.Background(), servers.Options{Dir: l.dir, Progress: userOutput{}})
	})
	if l.err != nil {
		t.Fatalf("%v\nTo test against a server that is already running, set %s.", l.err, variable)
	}
	return l.address
}

func (l *lazyServer) close() error {
	var err error
	if l.server != nil {
		l.server.Kill() // the data is about to go, so a clean stop would be wasted
		err = l.server.Close()
	}
	return errors.Join(err, os.RemoveAll(l.dir))
}

func (s *serverSet) kafkaBrokers(t testing.TB) []string {
	t.Helper()
	brokers := s.kafka.get(t, "HOOKFLUME_TEST_KAFKA_BROKERS", func(ctx context.Context, opts servers.Options) (server, string, error) {
		opts.Kafka = KafkaKind(opts.Progress)
		kafka, err := servers.StartKafka(ctx, opts)
		if err != nil {
			return nil, "", err
		}
		return kafka, strings.Join(kafka.Brokers(), ","), nil
	})
	return strings.Split(brokers, ",")
}

func (s *serverSet) postgresURL(t testing.TB) string {
	t.Helper()
	return s.postgres.get(t, "HOOKFLUME_TEST_POSTGRES_URL", func(ctx context.Context, opts servers.Options) (server, string, error) {
		postgres, err := servers.StartPostgres(ctx, opts)
		if err != nil {
			return nil, "", err
		}
		return postgres, postgres.URL(), nil
	})
}

func (s *serverSet) clickHouseURL(t testing.TB) string {
	t.Helper()
	return s.clickHouse.get(t, "HOOKFLUME_TEST_CLICKHOUSE_URL", func(ctx context.Context, opts servers.Options) (server, string, error) {
		clickHouse, err := servers.StartClickHouse(ctx, opts)
		if err != nil {
			return nil, "", err
		}
		return clickHouse, clickHouse.URL(), nil
	})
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
