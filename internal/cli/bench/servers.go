package bench

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/scratch"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

// Servers says where to run. By default the benchmark starts servers of its own.
type Servers struct {
	Kafka         string   `enum:",embedded,apache" default:"" help:"The broker to start: apache, or embedded, whose figures mean little. The default is apache if Java 17 and Maven are there."`
	KafkaBrokers  []string `help:"Use these brokers, together with --postgres-url and --clickhouse-url, instead of starting servers. The benchmark makes topics and databases under a new name and removes them. TLS and SASL come from the HOOKFLUME_KAFKA_* variables."`
	PostgresURL   string   `name:"postgres-url" help:"URL of a Postgres server on which the user can create a database."`
	ClickHouseURL string   `name:"clickhouse-url" help:"URL of a ClickHouse server on which the user can create a database."`
	PgBouncer     bool     `name:"pgbouncer" help:"Reach Postgres through the installed PgBouncer, in transaction mode with a pool of five."`
}

func (s Servers) given() bool { return len(s.KafkaBrokers) > 0 }

func (s Servers) check() error {
	if s.given() != (s.PostgresURL != "") || s.given() != (s.ClickHouseURL != "") {
		return errors.New("give all of --kafka-brokers, --postgres-url and --clickhouse-url, or none")
	}
	return nil
}

func (r *rig) startServers(ctx context.Context) error {
	kind := servers.KafkaKind(r.Servers.Kafka)
	if kind == "" {
		kind = servers.KafkaEmbedded
		if servers.ApacheAvailable() {
			kind = servers.KafkaApache
		}
	}
	if r.report.Kafka = string(kind); kind == servers.KafkaEmbedded {
		r.say("starting Postgres, ClickHouse and the embedded broker; for figures that mean something, install Java 17 and Maven")
	} else {
		r.say("starting Postgres, ClickHouse and Apache Kafka")
	}
	var err error
	if r.servers, err = servers.Start(ctx, servers.Options{Dir: filepath.Join(r.dir, "servers"), Kafka: kind, Progress: r.progress}); err != nil {
		return err
	}
	r.onClose(func() error {
		r.servers.Kafka.Kill() // the data is about to go
		return r.servers.Close()
	})
	r.variables = stack.FreshOn(r.servers)
	return nil
}

// borrowServers touches nothing of an installation that may be on them.
func (r *rig) borrowServers() error {
	name := scratch.Name("bench")
	r.report.Kafka = "given"
	r.say("using the given servers, with topics and databases named %s", name)
	postgres, err := scratch.Postgres(r.Servers.PostgresURL, name)
	if err != nil {
		return err
	}
	r.onClose(postgres.Drop)
	clickHouse, err := scratch.ClickHouse(r.Servers.ClickHouseURL, name)
	if err != nil {
		return err
	}
	r.onClose(clickHouse.Drop)
	r.variables = stack.Fresh(r.Servers.KafkaBrokers, postgres.URL, clickHouse.URL).With(daemon.Variables{"HOOKFLUME_TOPIC_PREFIX": name})
	settings, err := daemon.Parse[kafka.Settings](r.variables)
	if err != nil {
		return err
	}
	client, err := kafka.NewClient(settings)
	if err != nil {
		return err
	}
	r.onClose(func() error {
		defer client.Close()
		return scratch.RemoveTopics(client, name)
	})
	return nil
}

func (r *rig) startPooler(ctx context.Context) error {
	r.say("starting PgBouncer")
	pooler, err := servers.StartPooler(ctx, r.dir, r.variables["HOOKFLUME_POSTGRES_URL"])
	if err == nil {
		r.onClose(pooler.Close)
		r.variables["HOOKFLUME_POSTGRES_URL"] = pooler.URL
	}
	return err
}

// forgetInstallation keeps the stages from inheriting settings that tie them to a real installation.
func forgetInstallation() error {
	var errs []error
	for _, name := range []string{"SOURCE_TOPICS", "KAFKA_INSTANCE_ID", "EGRESS_PROXY", "PUBLIC_URL"} {
		errs = append(errs, os.Unsetenv("HOOKFLUME_"+name), os.Unsetenv("HOOKFLUME_"+name+"_FILE"))
	}
	return errors.Join(errs...)
}
