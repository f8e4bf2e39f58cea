package fault_test

import (
	"crypto/rand"
	"database/sql"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ClickHouse/clickhouse-go/v2"
	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/fleet"
	"github.com/hookflume/hookflume/internal/local/scratch"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

// installation is one test's topics, databases, processes and receivers.
type installation struct {
	*bench
	*fleet.Fleet
	*ledger

	variables   daemon.Variables
	topics      kafka.Topics
	partitions  int
	adminKey    string
	receiverURL string
	postgresURL string
	http        *http.Client
	admin       *kadm.Client
	history     *sql.DB
	// lostTopic means that a fault has deleted a topic, which the stages log as an error.
	lostTopic bool
	// roundSize, if set, is that of its repairs.
	roundSize int
}

// install starts one instance of each stage, and one more for each further name.
func install(t *testing.T, partitions int, further ...string) *installation {
	t.Helper()
	database, err := scratch.Postgres(useBench(t).Postgres.URL(), scratch.Name("fault"))
	must(t, err)
	return installOn(t, database.URL, partitions, further...)
}

// installOn is install with a Postgres database of the caller's.
func installOn(t *testing.T, postgresURL string, partitions int, further ...string) *installation {
	t.Helper()
	b, name := useBench(t), "fault"+strings.ToLower(rand.Text()[:8])
	historyURL := withDatabase(t, b.ClickHouse.URL(), name)
	variables := stack.Fresh(b.Kafka.Brokers(), postgresURL, historyURL).With(daemon.Variables{
		"HOOKFLUME_TOPIC_PREFIX": name, "HOOKFLUME_PARTITIONS": fmt.Sprint(partitions), "HOOKFLUME_RETRY_TIERS": "200ms,1s",
	})
	must(t, stack.Migrate(t.Context(), variables))

	settings, err := daemon.Parse[kafka.Settings](variables)
	must(t, err)
	client, err := kafka.NewClient(settings)
	must(t, err)
	t.Cleanup(client.Close)
	options, err := clickhouse.ParseDSN(historyURL)
	must(t, err)
	in := &installation{
		bench: b, ledger: newLedger(), topics: settings.Topics(), partitions: partitions, adminKey: variables["HOOKFLUME_ADMIN_KEY"],
		variables: variables, postgresURL: postgresURL,
		// The time-out outlasts the API's own, so it only ends calls to a frozen instance.
		http:  &http.Client{Timeout: 12 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: 64}},
		admin: kadm.NewClient(client), history: clickhouse.OpenDB(options),
		Fleet: fleet.New(fleet.Options{Command: fleet.Binaries(b.path("bin")), Variables: variables, LogDir: b.path("logs", t.Name(), name)}),
	}
	receiver := httptest.NewServer(in.ledger)
	in.receiverURL = receiver.URL
	t.Cleanup(func() {
		in.Kill()
		receiver.Close()
		in.http.CloseIdleConnections()
		in.history.Close()
	})
	must(t, in.StartAll(t.Context(), append(stack.Names(), further...)...))
	in.awaitBalance(t)
	return in
}

func withDatabase(t *testing.T, serverURL, name string) string {
	t.Helper()
	u, err := url.Parse(serverURL)
	must(t, err)
	u.Path = "/" + name
	return u.String()
}

// api calls one instance of ingest with the admin key.
func (in *installation) api(ingest *fleet.Instance) apiclient.Client {
	return apiclient.Client{URL: ingest.URL(), Key: in.adminKey, HTTP: in.http}
}

// addTenant creates a tenant with one endpoint of each kind.
func (in *installation) addTenant(t *testing.T, kinds ...kind) *tenant {
	t.Helper()
	owner := in.newTenant(kinds...)
	api := in.api(in.Instances("ingest")[0]).For(owner.name)
	adopted := "default"
	for _, e := range owner.endpoints {
		profile := "default"
		if e.profile != "" {
			profile = e.name
			must(t, api.Call(t.Context(), http.MethodPut, "/profiles/"+profile, e.profile, nil))
		}
		if profile != adopted {
			adopted = profile
			in.putTenant(t, owner, fmt.Sprintf(`{"profile":%q}`, profile))
		}
		settings := e.settings
		settings.URL = in.receiverURL + e.path
		if e.oauth2 {
			settings.Auth = fmt.Appendf(nil, `{"type":"oauth2","token_url":"%s/token","client_id":%q,"client_secret":"secret"}`, in.receiverURL, e.path)
		}
		created, err := api.CreateEndpoint(t.Context(), settings)
		must(t, err)
		e.created(created)
	}
	return owner
}

func (in *installation) putTenant(t *testing.T, owner *tenant, settings string) {
	t.Helper()
	must(t, in.api(in.Instances("ingest")[0]).Call(t.Context(), http.MethodPut, "/tenants/"+owner.name, settings, nil))
}

// deferredRuns is how many runs of work fanout has ever stored in Postgres, and how many are there now.
func (in *installation) deferredRuns(t *testing.T) (ever, now int) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), in.postgresURL)
	must(t, err)
	defer conn.Close(t.Context())
	must(t, conn.QueryRow(t.Context(), `SELECT coalesce(pg_sequence_last_value('deferred_seq_seq'), 0), count(*) FROM deferred`).Scan(&ever, &now))
	return ever, now
}

// show reads an endpoint through the API.
func (in *installation) show(t *testing.T, e *endpoint) (shown apiclient.Endpoint) {
	t.Helper()
	must(t, in.api(in.Instances("ingest")[0]).For(e.tenant.name).Call(t.Context(), http.MethodGet, "/webhooks/"+e.id.String(), nil, &shown))
	return shown
}

// awaitBalance waits until the deliverers have shared all the partitions evenly.
func (in *installation) awaitBalance(t *testing.T) {
	t.Helper()
	testenv.Eventually(t, "the deliverers to share the partitions", func() bool {
		instances, total := in.Instances("deliverer"), 0
		for _, c := range instances {
			owned, err := c.Metric(t.Context(), "hookflume_partitions")
			if err != nil || int(owned) < in.partitions/len(instances) {
				return false
			}
			total += int(owned)
		}
		return total == in.partitions
	})
}

// count runs a query of history that gives one number.
func (in *installation) count(t *testing.T, query string) (n int) {
	t.Helper()
	must(t, in.history.QueryRowContext(t.Context(), query).Scan(&n))
	return n
}

// committed is the deliverers' offset in a partition, or -1.
func (in *installation) committed(t *testing.T, partition int32) int64 {
	t.Helper()
	commits, err := in.admin.FetchOffsets(t.Context(), in.topics.Group("deliverer"))
	must(t, err)
	if commit, ok := commits.Lookup(in.topics.Deliveries(), partition); ok {
		return commit.At
	}
	return -1
}
