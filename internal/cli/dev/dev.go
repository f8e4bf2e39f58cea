// Package dev is `hookflume dev`: the servers and all stages on one machine, with their data in one folder.
package dev

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/deliverer"
	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/local/sample"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/registry"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

// Command is `hookflume dev`. The stages also take any other HOOKFLUME_* variable that is set.
type Command struct {
	Dir    string `default:".hookflume" type:"path" help:"Folder that holds the data across restarts."`
	Listen string `default:"127.0.0.1:8080" help:"Address of the API and the portal. Port 0 picks a free one."`
	Kafka  string `enum:",embedded,apache" default:"" help:"embedded, a small broker for trying things out, or apache, which needs Java 17 and Maven. The default is what the folder holds, or else embedded."`
	// It has no variable, or a shell that had loaded the env file would point the next run at the last run's broker.
	KafkaBrokers  []string `env:"-" help:"Use your own Kafka and start none: host:port, separated by commas. Hookflume creates its topics there. For TLS or a login, set the HOOKFLUME_KAFKA_* variables."`
	ServersOnly   bool     `help:"Start and migrate the servers, but do not start the stages."`
	SampleTraffic bool     `help:"Generate traffic for a few sample tenants, with healthy, flaky, slow and dead receivers on this machine. Changes the log level from info to warn."`
	AdminKey      string   `help:"The admin key. By default one is generated and saved in the data folder."`
	MasterKey     string   `help:"The master key. By default one is generated and saved in the data folder."`

	Stages StageSettings   `embed:""`
	Daemon daemon.Settings `embed:""`
}

// StageSettings are passed on to the stages, and written to the folder's env file.
type StageSettings struct {
	TopicPrefix string               `default:"hookflume" help:"Prefix for the name of every topic and consumer group."`
	Partitions  uint16               `help:"Partitions of each topic. New topics get 12."`
	Tiers       tier.Settings        `embed:""`
	Sources     kafka.SourceSettings `embed:""`
	Registry    registry.Settings    `embed:""`
	Forms       event.Settings       `embed:""`
	Egress      egress.Settings      `embed:""`
	Limits      deliverer.Limits     `embed:""`
}

// Run stays up until ctx ends.
func (c *Command) Run(ctx context.Context) (err error) {
	if c.SampleTraffic && c.ServersOnly {
		return errors.New("--sample-traffic needs the stages, which --servers-only does not start; drop one of the two")
	}
	if c.Kafka != "" && c.ownKafka() {
		return errors.New("--kafka starts a broker, and --kafka-brokers uses yours; drop one of the two")
	}
	folder, err := openFolder(c.Dir)
	if err != nil {
		return err
	}
	defer folder.close()
	listener, err := net.Listen("tcp", c.Listen)
	if err != nil && c.ServersOnly {
		listener, err = net.Listen("tcp", "127.0.0.1:0") // only to suggest an address for an ingest started by hand
	}
	if err != nil {
		return fmt.Errorf("cannot serve the API; choose another --listen, such as 127.0.0.1:0: %w", err)
	}
	defer listener.Close()

	running, err := servers.Start(ctx, servers.Options{Dir: c.Dir, Kafka: servers.KafkaKind(c.Kafka), NoKafka: c.ownKafka(), Progress: os.Stderr})
	if err != nil {
		return daemon.Stopped(ctx, err)
	}
	defer func() { err = errors.Join(daemon.Stopped(ctx, err), running.Close()) }()
	v, err := c.variables(folder, running, listener.Addr())
	if err != nil {
		return err
	}
	if err := stack.Migrate(ctx, v); err != nil {
		return err
	}
	if !c.ownKafka() {
		if err := createSourceTopics(ctx, v, c.Stages.Sources); err != nil {
			return err
		}
	}
	ready := func(ending <-chan struct{}) error {
		if err := folder.writeEnv(v); err != nil {
			return err
		}
		c.greet(os.Stdout, v, running, folder.envPath())
		<-ending
		return nil
	}
	if c.ServersOnly {
		listener.Close()
		return ready(ctx.Done())
	}

	level, _ := zerolog.ParseLevel(c.Daemon.LogLevel) // kong has checked it
	if c.SampleTraffic && level == zerolog.InfoLevel {
		level = zerolog.WarnLevel // or the failing receivers would scroll the link out of sight
	}
	log := zerolog.New(zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: time.TimeOnly, NoColor: true}).Level(level).With().Timestamp().Logger()
	var traffic *sample.Traffic
	if c.SampleTraffic {
		// Before the stages start, because deliveries may still wait for these receivers.
		if traffic, err = folder.listenForSamples(); err != nil {
			return err
		}
		defer traffic.Close()
	}
	// Under a fixed ID a restart after a crash takes its partitions back at once, without waiting out the dead members.
	stages, err := stack.Start(ctx, v.With(daemon.Variables{"HOOKFLUME_KAFKA_INSTANCE_ID": "dev"}), log, listener, stack.Names()...)
	if err != nil {
		return err
	}
	err = daemon.WithOps(c.Daemon, stages.Runtimes, func() error {
		return withSamples(ctx, traffic, v, log, func() error { return ready(stages.Ending()) })
	})
	return errors.Join(err, stages.Stop())
}

func (c *Command) ownKafka() bool { return len(c.KafkaBrokers) > 0 }

func (c *Command) variables(f *folder, running *servers.Servers, address net.Addr) (daemon.Variables, error) {
	adminKey, err := f.key("admin-key", c.AdminKey)
	if err != nil {
		return nil, err
	}
	masterKey, err := f.key("master-key", c.MasterKey)
	if err != nil {
		return nil, err
	}
	settings := c.Stages
	allowed := append(strings.Split(stack.Loopback, ","), settings.Egress.AllowHosts...)
	settings.Egress.AllowHosts = slices.Compact(slices.Sorted(slices.Values(allowed)))
	reachable := *address.(*net.TCPAddr)
	if reachable.IP.IsUnspecified() {
		reachable.IP = net.IPv4(127, 0, 0, 1)
	}
	brokers := c.KafkaBrokers
	if !c.ownKafka() {
		brokers = running.Kafka.Brokers()
	}
	return stack.Fresh(brokers, running.Postgres.URL(), running.ClickHouse.URL()).With(daemon.VariablesOf(settings), daemon.Variables{
		"HOOKFLUME_ADMIN_KEY":           adminKey,
		"HOOKFLUME_MASTER_KEY":          masterKey,
		"HOOKFLUME_LISTEN":              address.String(),
		"HOOKFLUME_URL":                 "http://" + reachable.String(),
		"HOOKFLUME_CLICKHOUSE_HTTP_URL": running.ClickHouse.HTTPURL(),
	}), nil
}

// createSourceTopics stands in for the services that own those topics elsewhere.
func createSourceTopics(ctx context.Context, v daemon.Variables, sources kafka.SourceSettings) error {
	settings, err := daemon.Parse[kafka.Settings](v)
	if err != nil {
		return err
	}
	client, err := kafka.NewClient(settings)
	if err != nil {
		return err
	}
	defer client.Close()
	for _, topic := range sources.SourceTopics {
		if _, err := kadm.NewClient(client).CreateTopic(ctx, 3, 1, nil, topic); err != nil && !errors.Is(err, kerr.TopicAlreadyExists) {
			return fmt.Errorf("create source topic %s: %w", topic, err)
		}
	}
	return nil
}
