package e2e_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

var withDebezium = flag.Bool("debezium", false, "run TestDebezium, which fetches Kafka Connect and Debezium with Maven")

const connectPOM = `<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>hookflume</groupId><artifactId>debezium-test</artifactId><version>1</version>
  <dependencies>
    <dependency><groupId>org.apache.kafka</groupId><artifactId>connect-runtime</artifactId><version>4.4.0</version></dependency>
    <dependency><groupId>io.debezium</groupId><artifactId>debezium-connector-postgres</artifactId><version>3.7.1.Final</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-api</artifactId><version>2.0.20</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>2.0.20</version></dependency>
  </dependencies>
</project>`

// TestDebezium holds the mappings in examples/sources to what a real Debezium writes.
func TestDebezium(t *testing.T) {
	if !*withDebezium {
		t.Skip("run it with -debezium")
	}
	c := start(t, nil).tenant(t, "42")
	db := logicalPostgres(t)
	run := func(sql string) {
		t.Helper()
		_, err := db.Exec(t.Context(), sql)
		must(t, err)
	}
	run(`CREATE TABLE orders (id bigint PRIMARY KEY, account_id integer NOT NULL, total numeric(12, 2), status text);
		ALTER TABLE orders REPLICA IDENTITY FULL;
		INSERT INTO orders VALUES (1, 42, 1, 'in the snapshot');
		CREATE TABLE outbox (id uuid PRIMARY KEY, aggregatetype text, aggregateid text, type text, tenant_id text, payload jsonb)`)

	h := c.listen(settings{Ordered: true}, accept)
	changes, outbox := c.feed("public.orders", 1), c.feed("outbox", 1)
	for example, f := range map[string]*feed{"debezium": changes, "outbox": outbox} {
		mapping, err := os.ReadFile("../../examples/sources/" + example + ".json")
		must(t, err)
		c.call("PUT /sources/"+f.topic, mapping, nil)
	}
	prefix, config := c.Variables["HOOKFLUME_TOPIC_PREFIX"], db.Config()
	connector := func(table, topicPrefix string) string {
		return fmt.Sprintf(`name=%[1]s
			connector.class=io.debezium.connector.postgresql.PostgresConnector
			plugin.name=pgoutput
			slot.name=%[1]s
			publication.name=%[1]s
			table.include.list=public.%[1]s
			topic.prefix=%s
			decimal.handling.mode=string
			database.hostname=%s
			database.port=%d
			database.user=%s
			database.password=%s
			database.dbname=%s
			`, table, topicPrefix, config.Host, config.Port, config.User, config.Password, config.Database)
	}
	startConnect(t, c.brokers, connector("orders", prefix), connector("outbox", prefix+"-outbox")+`transforms=outbox
		transforms.outbox.type=io.debezium.transforms.outbox.EventRouter
		transforms.outbox.table.fields.additional.placement=type:header:type,tenant_id:header:tenant
		transforms.outbox.route.topic.replacement=`+outbox.topic)
	poll(t, "both connectors to stream", func() bool {
		var streaming int
		must(t, db.QueryRow(t.Context(), `SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming'`).Scan(&streaming))
		return streaming == 2
	})

	run(`INSERT INTO orders VALUES (9007199254740993, 42, 19.90, 'new')`)
	run(`UPDATE orders SET status = 'paid' WHERE id > 1`)
	run(`DELETE FROM orders WHERE id > 1`)
	h.await(3)
	run(`INSERT INTO outbox VALUES ('0b5e5f0e-6f3c-4c53-9d2e-1f6a1c0b7a11', 'invoice', '7', 'invoice.sent', '42', '{"total": 1.10}')`)
	h.awaitEvent("0b5e5f0e-6f3c-4c53-9d2e-1f6a1c0b7a11")
	changes.pass(t, "fanout", changes.topic)
	c.settle(t)
	const row = ` {"id":9007199254740993,"account_id":42,"total":"19.90","status":`
	inOrder(t, "webhooks", each(h.requests(), func(r request) string {
		return fmt.Sprintf("%t %s %s", r.stripeAccepts(h.Secret), r.event.Type, r.event.Data)
	}), `true order.created`+row+`"new"}`, `true order.updated`+row+`"paid"}`, `true order.deleted`+row+`"paid"}`, `true invoice.sent {"total": 1.10}`)
	equal(t, "dead letters", len(changes.letters())+len(outbox.letters()), 0)
}

// logicalPostgres starts a server of the test's own, since wal_level cannot change without a restart.
func logicalPostgres(t *testing.T) *pgx.Conn {
	dir, err := os.MkdirTemp("", "hookflume-debezium-")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	open := func() (*servers.Postgres, *pgx.Conn) {
		server, err := servers.StartPostgres(t.Context(), servers.Options{Dir: dir})
		must(t, err)
		db, err := pgx.Connect(t.Context(), server.URL())
		must(t, err)
		return server, db
	}
	server, db := open()
	_, err = db.Exec(t.Context(), `ALTER SYSTEM SET wal_level = logical`)
	must(t, errors.Join(err, db.Close(t.Context()), server.Close()))
	server, db = open()
	t.Cleanup(func() { must(t, errors.Join(db.Close(context.Background()), server.Close())) })
	return db
}

// startConnect runs Kafka Connect with its default JSON converter, which wraps every key and value in its schema.
func startConnect(t *testing.T, brokers []string, connectors ...string) {
	testenv.Need(t, "mvn")
	dir := t.TempDir()
	write := func(name, content string) string {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
		return name
	}
	fetch := exec.CommandContext(t.Context(), "mvn", "--batch-mode", "--quiet", "--file", write("pom.xml", connectPOM),
		"org.apache.maven.plugins:maven-dependency-plugin:3.11.0:copy-dependencies", "-DincludeScope=runtime", "-DoutputDirectory=jars")
	fetch.Dir = dir
	if out, err := fetch.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	args := []string{
		"-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", "jars/*",
		"org.apache.kafka.connect.cli.ConnectStandalone", write("worker.properties", `bootstrap.servers=`+strings.Join(brokers, ",")+`
			listeners=http://127.0.0.1:0
			plugin.discovery=service_load
			offset.storage.file.filename=offsets
			key.converter=org.apache.kafka.connect.json.JsonConverter
			value.converter=org.apache.kafka.connect.json.JsonConverter`),
	}
	for i, connector := range connectors {
		args = append(args, write(fmt.Sprint(i, ".properties"), connector))
	}
	connect := exec.CommandContext(t.Context(), "java", args...)
	connect.Dir, connect.Stdout, connect.Stderr = dir, t.Output(), t.Output()
	must(t, connect.Start())
	t.Cleanup(func() { _ = connect.Wait() }) // the test's context has killed it
}
