package history

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// startZooKeeper returns its port.
func startZooKeeper(t *testing.T) string {
	const jar = "/usr/share/java/zookeeper.jar"
	if _, err := os.Stat(jar); err != nil {
		testenv.Missing(t, "Debian's libzookeeper-java")
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	_, port, err := net.SplitHostPort(free.Addr().String())
	check(t, err)
	check(t, free.Close())
	dir := t.TempDir()
	config := "dataDir=data\nclientPortAddress=127.0.0.1\nadmin.enableServer=false\nforceSync=no\nclientPort=" + port
	check(t, os.WriteFile(filepath.Join(dir, "zoo.cfg"), []byte(config), 0o600))
	process, err := servers.StartProcess(servers.Command{
		Path: "java", Args: []string{"-XX:TieredStopAtLevel=1", "-cp", jar, "org.apache.zookeeper.server.ZooKeeperServerMain", "./zoo.cfg"}, Dir: dir,
	})
	check(t, err)
	t.Cleanup(process.Kill)
	testenv.Eventually(t, "ZooKeeper to listen", func() bool {
		conn, err := net.Dial("tcp", free.Addr().String())
		return err == nil && conn.Close() == nil
	})
	return port
}

// startReplica starts a host of the cluster main, which has two. Nothing dials the addresses in that list.
func startReplica(t *testing.T, name, zooKeeperPort string) (*servers.ClickHouse, *url.URL) {
	dir := t.TempDir()
	for file, text := range map[string]string{
		// One URL has to open both.
		"state.json": `{"format":1,"password":"shared","ports":{}}`,
		"config.d/replica.xml": fmt.Sprintf(`<clickhouse><zookeeper><node><host>127.0.0.1</host><port>%s</port></node></zookeeper>
			<macros><replica>%s</replica></macros><remote_servers><main><shard>%s</shard></main></remote_servers></clickhouse>`,
			zooKeeperPort, name, strings.Repeat("<replica><host>127.0.0.1</host><port>1</port></replica>", 2)),
	} {
		path := filepath.Join(dir, "clickhouse", file)
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, []byte(text), 0o600))
	}
	server, err := servers.StartClickHouse(t.Context(), servers.Options{Dir: dir})
	check(t, err)
	t.Cleanup(func() { server.Kill(); _ = server.Close() })
	u, err := url.Parse(server.URL())
	check(t, err)
	return server, u
}

// createReplicated does on one host what migrating does ON CLUSTER.
func createReplicated(t *testing.T, url string) *Store {
	s, err := Open(url)
	check(t, err)
	t.Cleanup(func() { s.Close() })
	check(t, s.execOutside(t.Context(), "CREATE DATABASE `${database}`"))
	all, err := migrations()
	check(t, err)
	for _, statements := range append(all, []string{createVersions}) {
		for _, statement := range statements {
			if !strings.HasPrefix(statement, "CREATE") {
				continue
			}
			statement = strings.Replace(statement, "${on_cluster}", "UUID '"+uuid.NewString()+"'", 1)
			statement = strings.Replace(statement, "next_retry_at)\nSETTINGS", "next_retry_at) TTL published_at + INTERVAL 7 DAY SETTINGS", 1)
			exec(t, s, placeholders("main").Replace(statement))
		}
	}
	return s
}

// The test servers register their replicas in a real ZooKeeper. They have neither ON CLUSTER nor a port for exchanging parts, so
// their tables stay read-only: this covers who joins what, and not the copying of rows.
func TestReplicas(t *testing.T) {
	t.Parallel()
	ctx, zooKeeper := t.Context(), startZooKeeper(t)
	_, oldURL := startReplica(t, "old", zooKeeper)
	added, addedURL := startReplica(t, "added", zooKeeper)
	bothURL := *oldURL
	bothURL.Host = addedURL.Host + "," + oldURL.Host
	both, err := Open(bothURL.String())
	check(t, err)
	defer both.Close()
	mentions := func(what string, err error, text string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Fatalf("%s gave %v, want %q", what, err, text)
		}
	}

	old := createReplicated(t, oldURL.String())
	mentions("a host that the URL leaves out", old.checkMembers(ctx, "main"), "1 of the hosts")
	late := createReplicated(t, addedURL.String())
	_, err = both.joinReplicas(ctx)
	mentions("a host that was migrated by itself", err, "separate tables")
	check(t, DropDatabase(ctx, addedURL.String()))

	const schema = `SELECT name, replaceRegexpOne(create_table_query, '/hookflume/[^,]*', '') FROM system.tables WHERE database = currentDatabase() ORDER BY name`
	want := table(t, old, schema)
	exec(t, old, "CREATE TABLE not_ours (n Int8) ENGINE = Memory")
	for range 2 {
		_, err := both.joinReplicas(ctx)
		check(t, err)
	}
	equal(t, "the schema of the added host", table(t, late, schema), want)
	check(t, old.checkMembers(ctx, "main"))
	replicas, err := both.Replicas(ctx)
	check(t, err)
	if len(replicas[0].Tables) < 7 || replicas[0].Separate(replicas[1]) || replicas[0].Tables["delivery_log"].Total != 2 {
		t.Fatalf("the replicas are %+v", replicas)
	}

	err = both.EachMissed(ctx, "acme", endpointID(1), 0, base, base.Add(1), nil)
	mentions("a replay from replicas that cannot catch up", err, oldURL.Host+" up to date")

	added.Kill()
	_, err = both.joinReplicas(ctx)
	mentions("migrating with a host down", err, addedURL.Host)
	testenv.Eventually(t, "the other host to answer", func() bool {
		replicas, err = both.Replicas(ctx)
		return err == nil
	})
	equal(t, "which hosts answer", [2]bool{replicas[0].Err == nil, replicas[1].Err == nil}, [2]bool{false, true})
}
