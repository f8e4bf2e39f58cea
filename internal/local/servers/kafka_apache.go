package servers

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sync/errgroup"
)

const controllerListener = "CONTROLLER"

// setUpApache makes each node both a broker and a KRaft controller.
func (k *Kafka) setUpApache(ctx context.Context, opts Options) error {
	classpath, err := KafkaClasspath(ctx, opts.Progress)
	if err != nil {
		return err
	}
	listeners := []string{plainListener, controllerListener}
	var secure string
	if opts.TLS {
		listeners = append(listeners, tlsListener, mutualTLSListener, saslListener, saslTLSListener)
		secure = k.secureProperties()
		if err := k.writeCertificates(); err != nil {
			return err
		}
	}
	if err := k.claimPorts(ctx, listeners...); err != nil {
		return err
	}
	// Paths are relative to the folder, since a properties file would need
	// most characters of an arbitrary path escaped.
	java := func(args ...string) Command {
		return Command{Path: "java", Dir: k.folder.dir, Args: append([]string{
			"-cp", classpath, "-XX:-UsePerfData", "-Djava.net.preferIPv4Stack=true",
			"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-Dorg.slf4j.simpleLogger.showDateTime=true",
			"-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSSXXX",
			"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls=" + k.keySetURL(),
			// Without this, the native libraries of the codecs pile up in /tmp after each SIGKILL.
			"-Djava.io.tmpdir=" + k.folder.path("tmp"),
		}, args...)}
	}
	if err := os.RemoveAll(k.folder.path("tmp")); err != nil {
		return err
	}
	if err := os.Mkdir(k.folder.path("tmp"), 0o700); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	for id, node := range k.nodes {
		config := node.name + ".properties"
		// G1's concurrent threads would compete with the stages on a small
		// machine, and a broker keeps too little on its heap for long pauses.
		// So would the optimising compiler, for the first minutes of traffic.
		node.command = java("-Xms512m", "-Xmx1g", "-XX:+UseParallelGC", "-XX:TieredStopAtLevel=1", "-XX:MetaspaceSize=96m",
			"-XX:+IgnoreUnrecognizedVMOptions", "-XX:+UseTransparentHugePages", "-XX:+ExitOnOutOfMemoryError", "kafka.Kafka", config)
		group.Go(func() error {
			if err := os.WriteFile(k.folder.path(config), []byte(k.properties(id, listeners)+secure), 0o600); err != nil {
				return err
			}
			tool := java("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC",
				"kafka.tools.StorageTool", "format", "--config", config, "--cluster-id", k.clusterID())
			if opts.TLS {
				tool.Args = append(tool.Args, k.scramArguments()...)
			}
			return k.format(ctx, node, tool)
		})
	}
	return group.Wait()
}

// format runs the storage tool once per node. Its own files do not show
// whether it finished, so a marker does.
func (k *Kafka) format(ctx context.Context, node *Node, tool Command) error {
	marker := k.folder.path(node.name + ".formatted")
	if exists(marker) {
		return nil
	}
	if err := os.RemoveAll(k.folder.path(node.name)); err != nil {
		return err
	}
	if err := node.setUp(ctx, tool); err != nil {
		return err
	}
	return writeAtomically(marker, nil)
}

// clusterID is unique to the folder. Any 22 hex digits are an ID in Kafka's base64.
func (k *Kafka) clusterID() string {
	return fmt.Sprintf("%x", sha256.Sum256([]byte(k.folder.state.Password)))[:22]
}

const brokerProperties = `process.roles=broker,controller
node.id=%[1]d
log.dirs=%[2]s
controller.quorum.voters=%[3]s
controller.listener.names=CONTROLLER
inter.broker.listener.name=PLAINTEXT
listeners=%[4]s
advertised.listeners=%[4]s
auto.create.topics.enable=false
default.replication.factor=%[5]d
min.insync.replicas=%[6]d
offsets.topic.replication.factor=%[5]d
offsets.topic.num.partitions=3
transaction.state.log.replication.factor=%[5]d
transaction.state.log.min.isr=%[6]d
transaction.state.log.num.partitions=3
share.coordinator.state.topic.replication.factor=%[5]d
share.coordinator.state.topic.min.isr=%[6]d
num.network.threads=1
num.io.threads=2
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
# A killed broker is replaced, or let back in, only once its session has run out.
broker.heartbeat.interval.ms=500
broker.session.timeout.ms=6000
log.cleaner.dedupe.buffer.size=16777216
`

func (k *Kafka) properties(id int, listeners []string) string {
	var voters, endpoints []string
	for voter, address := range k.addresses(controllerListener) {
		voters = append(voters, fmt.Sprint(voter, "@", address))
	}
	for _, listener := range listeners {
		endpoints = append(endpoints, listener+"://"+k.addresses(listener)[id])
	}
	replicas := min(len(k.nodes), 3)
	return fmt.Sprintf(brokerProperties, id, brokerName(id),
		strings.Join(voters, ","), strings.Join(endpoints, ","), replicas, max(1, replicas-1))
}
