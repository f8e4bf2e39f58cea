package kafka_test

import (
	"context"
	"net"
	"sync/atomic"
	"testing"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

func TestMain(m *testing.M) { testenv.Main(m) }

// dying is a connection to a broker that goes down before its first answer.
type dying struct{ *net.TCPConn }

func (c dying) Write(request []byte) (int, error) { return len(request), c.CloseRead() }

func TestAWriteOutlastsABrokerThatDiesAsItIsGreeted(t *testing.T) {
	brokers, topic := testenv.Kafka(t)
	// The writer's first connection finds the topic. The next ones, on which it asks for a producer ID, die.
	const doomed = 4
	var left atomic.Int32
	dial := kgo.Dialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		if n := left.Add(-1); err == nil && n >= 0 && n < doomed {
			return dying{conn.(*net.TCPConn)}, nil
		}
		return conn, err
	})
	settings := daemon.Defaults[kafka.Settings]()
	settings.KafkaBrokers = brokers
	connect := func() *kgo.Client {
		client, err := kafka.NewStageClient(settings, monitor.New("test", "", zerolog.Nop()), "test", dial)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(client.Close)
		return client
	}
	if _, err := kadm.NewClient(connect()).CreateTopic(t.Context(), 1, 1, nil, topic); err != nil {
		t.Fatal(err)
	}

	left.Store(1 + doomed)
	if err := connect().ProduceSync(t.Context(), &kgo.Record{Topic: topic}).FirstErr(); err != nil || left.Load() > 0 {
		t.Errorf("the write ended with %v, and %d deaths to go", err, left.Load())
	}
}
