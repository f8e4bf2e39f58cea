package ops_test

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// ownCluster is the embedded broker, for a test that needs several brokers or takes them away.
func ownCluster(t *testing.T, brokers int) (*kfake.Cluster, daemon.Variables) {
	t.Helper()
	cluster, err := kfake.NewCluster(kfake.NumBrokers(brokers))
	must(t, err)
	t.Cleanup(cluster.Close)
	return cluster, daemon.Variables{"HOOKFLUME_KAFKA_BROKERS": strings.Join(cluster.ListenAddrs(), ",")}
}

func TestReadinessWhileBrokersAreSilent(t *testing.T) {
	t.Parallel()
	cluster, brokers := ownCluster(t, 3)
	in := stacktest.Install(t, brokers)
	running := in.Run(t, "ingest", "recorder")
	ingest, recorder := running.Runtimes[0], running.Runtimes[1]

	var silentBelow atomic.Int32
	silence, end := context.WithCancel(t.Context())
	defer end()
	cluster.Control(func(kmsg.Request) (kmsg.Response, error, bool) {
		if cluster.CurrentNode() < silentBelow.Load() {
			cluster.SleepControl(func() { <-silence.Done() })
		}
		return nil, nil, false
	})
	silentBelow.Store(1)
	if err := errors.Join(ingest.Ready(t.Context()), recorder.Ready(t.Context())); err != nil {
		t.Errorf("with one broker of three silent: %v", err)
	}

	silentBelow.Store(3)
	_, err := in.Admin.Publish(t.Context(), eventNamed("refused"))
	if refusal, ok := errors.AsType[*apiclient.Error](err); !ok || refusal.Status != http.StatusServiceUnavailable {
		t.Errorf("publishing without Kafka: got %v, want 503", err)
	}
	testenv.Eventually(t, "the recorder to be unready", func() bool { return recorder.Ready(t.Context()) != nil })
	if err := ingest.Ready(t.Context()); err != nil {
		t.Errorf("without Kafka, ingest has history and the portal to serve, but: %v", err)
	}
	must(t, in.Admin.For("acme").Call(t.Context(), http.MethodGet, "/webhooks", nil, nil))

	end()
	testenv.Eventually(t, "the recorder to be ready again", func() bool { return recorder.Ready(t.Context()) == nil })
}
