package servers

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
)

func (k *Kafka) setUpEmbedded(ctx context.Context) (err error) {
	if err := k.claimPorts(ctx, plainListener); err != nil {
		return err
	}
	k.nodes[0].command, err = childCommand(brokerChild, k.folder.path("data"), k.Brokers()[0])
	return err
}

// runEmbeddedBroker is the child's side. kfake does not lock its folder; the
// node's inherited lock does that.
func runEmbeddedBroker(dir, address string) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	cluster, err := kfake.NewCluster(
		kfake.NumBrokers(1),
		kfake.ListenFn(func(network, _ string) (net.Listener, error) { return net.Listen(network, address) }),
		kfake.DataDir(dir),
		kfake.SyncWrites(),
		kfake.GroupMinSessionTimeout(time.Second),
		kfake.WithLogger(kfake.BasicLogger(os.Stderr, kfake.LogLevelWarn)),
	)
	if err != nil {
		return fmt.Errorf("start the embedded broker: %w", err)
	}
	defer cluster.Close()
	retention := time.NewTicker(30 * time.Second)
	defer retention.Stop()
	for {
		select {
		case <-retention.C:
			cluster.ApplyRetention()
		case <-ctx.Done():
			return nil
		}
	}
}
