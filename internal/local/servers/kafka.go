package servers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"syscall"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/sync/errgroup"
)

// KafkaKind chooses the broker. The two kinds cannot read each other's data.
type KafkaKind string

const (
	// KafkaEmbedded is franz-go's kfake. It needs no download and starts at
	// once, but is for trying things out: no claim about speed or durability
	// may rest on it.
	KafkaEmbedded KafkaKind = "embedded"
	// KafkaApache is Apache Kafka in KRaft mode, which needs Java.
	KafkaApache KafkaKind = "apache"
)

// Kafka is a running broker, or a cluster of them.
type Kafka struct {
	folder *folder
	nodes  []*Node
	keySet string
}

// StartKafka starts Kafka alone, as [Start] would.
func StartKafka(ctx context.Context, opts Options) (*Kafka, error) { return startKafka(ctx, opts, "") }

func startKafka(ctx context.Context, opts Options, keySet string) (*Kafka, error) {
	return inFolder(ctx, opts.Dir, "kafka", func(f *folder) (*Kafka, error) {
		kind, brokers, err := chooseKafka(opts, f.state)
		if err != nil {
			return nil, err
		}
		f.state.Kafka, f.state.Brokers = kind, brokers
		k := &Kafka{folder: f, keySet: keySet}
		for id := range brokers {
			k.nodes = append(k.nodes, &Node{
				name: brokerName(id), folder: f,
				probe:     func(ctx context.Context) error { return k.probe(ctx, id) },
				askToStop: func(p *Process) error { return p.Signal(syscall.SIGTERM) },
			})
		}
		if kind == KafkaApache {
			err = k.setUpApache(ctx, opts)
		} else {
			err = k.setUpEmbedded(ctx)
		}
		if err == nil {
			err = k.Restart(ctx)
		}
		if err != nil {
			k.Kill()
			return nil, err
		}
		return k, nil
	})
}

// chooseKafka reconciles what is asked for with what the folder holds.
func chooseKafka(opts Options, held folderState) (KafkaKind, int, error) {
	kind, brokers := cmp.Or(opts.Kafka, held.Kafka, KafkaEmbedded), cmp.Or(opts.Brokers, held.Brokers, 1)
	var err error
	switch {
	case kind != KafkaEmbedded && kind != KafkaApache:
		err = fmt.Errorf("unknown kind of Kafka %q: use %s or %s", kind, KafkaEmbedded, KafkaApache)
	case held.Kafka != "" && held.Kafka != kind:
		err = fmt.Errorf("the folder %s holds data of the %s Kafka, which the %s one cannot read: use --kafka %[2]s, or choose another folder",
			opts.Dir, held.Kafka, kind)
	case brokers < 1:
		err = fmt.Errorf("cannot run %d brokers", brokers)
	case held.Brokers != 0 && held.Brokers != brokers:
		err = fmt.Errorf("the folder %s was made for %d brokers, not %d: choose another folder", opts.Dir, held.Brokers, brokers)
	case kind == KafkaEmbedded && (brokers > 1 || opts.TLS):
		err = errors.New("the embedded Kafka is one broker without TLS: use Apache Kafka")
	}
	return kind, brokers, err
}

// Kind says which broker this is.
func (k *Kafka) Kind() KafkaKind { return k.folder.state.Kafka }

// Brokers lists the plain-text address of each broker, in the order of Nodes.
func (k *Kafka) Brokers() []string { return k.addresses(plainListener) }

// Nodes lists the brokers. A broker's index is its ID in Kafka's metadata.
func (k *Kafka) Nodes() []*Node { return slices.Clone(k.nodes) }

// PIDs lists the processes of the brokers that are up.
func (k *Kafka) PIDs() []int {
	var pids []int
	for _, node := range k.nodes {
		pids = append(pids, node.PIDs()...)
	}
	return pids
}

// Stop shuts every broker down cleanly.
func (k *Kafka) Stop() error {
	var group errgroup.Group
	for _, node := range k.nodes {
		group.Go(node.Stop)
	}
	return group.Wait()
}

// Kill ends every broker with SIGKILL.
func (k *Kafka) Kill() {
	for _, node := range k.nodes {
		node.Kill()
	}
}

// Restart starts every broker again, stopping first those that are up.
func (k *Kafka) Restart(ctx context.Context) error {
	if err := k.Stop(); err != nil {
		return err
	}
	// In parallel, because no broker of a cluster is ready without a quorum.
	group, ctx := errgroup.WithContext(ctx)
	for _, node := range k.nodes {
		group.Go(func() error { return node.start(ctx) })
	}
	return group.Wait()
}

// Close stops the brokers and frees their folder, keeping the data.
func (k *Kafka) Close() error { return errors.Join(k.Stop(), k.folder.lock.release()) }

const plainListener = "PLAINTEXT"

func brokerName(id int) string { return fmt.Sprint("kafka-", id) }

func portName(id int, listener string) string { return brokerName(id) + "/" + listener }

func (k *Kafka) addresses(listener string) []string {
	var addresses []string
	for id := range k.nodes {
		addresses = append(addresses, k.folder.address(portName(id, listener)))
	}
	return addresses
}

func (k *Kafka) claimPorts(ctx context.Context, listeners ...string) error {
	var nodes, ports []string
	for id := range k.nodes {
		nodes = append(nodes, brokerName(id))
		for _, listener := range listeners {
			ports = append(ports, portName(id, listener))
		}
	}
	return k.folder.claimPorts(ctx, nodes, ports)
}

// probe succeeds once the broker knows of every broker that is up, itself
// included, so that a topic can be replicated to all of them at once.
func (k *Kafka) probe(ctx context.Context, id int) error {
	address := k.Brokers()[id]
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	conn.Close()
	client, err := kgo.NewClient(kgo.SeedBrokers(address))
	if err != nil {
		return err
	}
	defer client.Close()
	metadata, err := (&kmsg.MetadataRequest{Topics: []kmsg.MetadataRequestTopic{}}).RequestWith(ctx, client.SeedBrokers()[0])
	if err != nil {
		return err
	}
	for other, node := range k.nodes {
		listed := slices.ContainsFunc(metadata.Brokers, func(b kmsg.MetadataResponseBroker) bool { return int(b.NodeID) == other })
		if !listed && node.running() != nil {
			return fmt.Errorf("%s has not joined the cluster", node.name)
		}
	}
	return nil
}
