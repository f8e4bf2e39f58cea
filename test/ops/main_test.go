// Package ops_test uses the product as an operator does: on secured servers, through upgrades, and by what it reports.
package ops_test

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	statuscommand "github.com/hookflume/hookflume/internal/cli/status"
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/fleet"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/status"
)

// asStage, followed by a stage's name, makes the test binary that stage's program, which saves building one.
const asStage = "as-stage"

func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == asStage {
		name := os.Args[2]
		os.Args = os.Args[:1]
		programNamed(name).main()
		return
	}
	// These tests mostly wait, so one for each core is too few. -parallel still overrides this.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	testenv.Main(m)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mentions(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in:\n%s", part, text)
		}
	}
}

func parse[S any](t *testing.T, v daemon.Variables) S {
	t.Helper()
	settings, err := daemon.Parse[S](v)
	must(t, err)
	return settings
}

// processes runs stages as children. A copy that is still running at the end must stop cleanly.
func processes(t *testing.T, v daemon.Variables) *fleet.Fleet {
	t.Helper()
	self, err := os.Executable()
	must(t, err)
	f := fleet.New(fleet.Options{
		Command: func(stage string) []string { return []string{self, asStage, stage} }, Variables: v, LogDir: t.TempDir(),
	})
	t.Cleanup(func() { must(t, f.Stop()) })
	return f
}

func start(t *testing.T, f *fleet.Fleet, stage string, overrides ...daemon.Variables) *fleet.Instance {
	t.Helper()
	c, err := f.Start(t.Context(), stage, overrides...)
	must(t, err)
	return c
}

type logLine struct{ Level, Stage, Message, Error string }

// logOf fails the test unless every line is JSON.
func logOf(t *testing.T, c *fleet.Instance) (text string, lines []logLine) {
	t.Helper()
	content, err := os.ReadFile(c.LogFile)
	must(t, err)
	for line := range strings.Lines(string(content)) {
		var parsed logLine
		if err := json.Unmarshal([]byte(line), &parsed); err != nil && strings.HasSuffix(line, "\n") {
			t.Fatalf("%s logged a line that is not JSON: %s", c.Name, line)
		}
		lines = append(lines, parsed)
	}
	return string(content), lines
}

func kafkaOf(t *testing.T, v daemon.Variables) (*kgo.Client, *kadm.Client, kafka.Topics) {
	t.Helper()
	settings := parse[kafka.Settings](t, v)
	client, err := kafka.NewClient(settings)
	must(t, err)
	t.Cleanup(client.Close)
	return client, kadm.NewClient(client), settings.Topics()
}

func storeOf(t *testing.T, v daemon.Variables) *postgres.Store {
	t.Helper()
	store, err := postgres.Open(parse[postgres.Settings](t, v))
	must(t, err)
	t.Cleanup(store.Close)
	return store
}

// awaitStatus returns the first report that satisfies cond.
func awaitStatus(t *testing.T, v daemon.Variables, what string, cond func(status.Report) bool) (report status.Report) {
	t.Helper()
	settings, store := parse[statuscommand.Command](t, v), storeOf(t, v)
	var err error
	defer func() {
		if t.Failed() {
			t.Logf("the last report: %+v, %v", report, err)
		}
	}()
	testenv.Eventually(t, what, func() bool {
		report, err = status.Read(t.Context(), settings.Kafka, settings.Sources, store)
		return err == nil && cond(report)
	})
	return report
}

// The order of status.Report.Stages.
const (
	fanoutStage = iota
	delivererStage
	retrierStage
	recorderStage
)

type request struct {
	path   string
	header http.Header
	body   []byte
}

// receiver keeps every request but pings, by event ID.
type receiver struct {
	*httptest.Server
	mu       sync.Mutex
	requests map[string][]request
}

// newReceiver answers with what answer returns, or 200 if that is nil. It is not started.
func newReceiver(t *testing.T, answer func(*http.Request) int) *receiver {
	t.Helper()
	r := &receiver{requests: map[string][]request{}}
	r.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body)
		if req.Header.Get("X-Hookflume-Event") == "webhook.ping" {
			return
		}
		id := req.Header.Get("X-Hookflume-Event-Id")
		r.mu.Lock()
		r.requests[id] = append(r.requests[id], request{req.URL.Path, req.Header, body})
		r.mu.Unlock()
		if answer != nil {
			w.WriteHeader(answer(req))
		}
	}))
	t.Cleanup(r.Close)
	return r
}

func receive(t *testing.T, answer func(*http.Request) int) *receiver {
	t.Helper()
	r := newReceiver(t, answer)
	r.Start()
	return r
}

func failsOnce(r *http.Request) int {
	if r.Header.Get("X-Hookflume-Attempt") == "1" {
		return http.StatusInternalServerError
	}
	return http.StatusOK
}

func (r *receiver) got(id string) []request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.requests[id]
}

func (r *receiver) await(t *testing.T, id string, count int) []request {
	t.Helper()
	testenv.Eventually(t, fmt.Sprintf("%d requests for event %s", count, id), func() bool { return len(r.got(id)) >= count })
	return r.got(id)
}

func subscribe(t *testing.T, api apiclient.Client, e apiclient.NewEndpoint) apiclient.Endpoint {
	t.Helper()
	created, err := api.For("acme").CreateEndpoint(t.Context(), e)
	must(t, err)
	return created
}

func eventNamed(id string) []byte {
	return fmt.Appendf(nil, `{"tenant":"acme","type":"upload.completed","id":%q,"data":{"rows":12}}`+"\n", id)
}

// produce writes events straight to Kafka, all to one partition.
func produce(ctx context.Context, client *kgo.Client, topics kafka.Topics, ids ...string) error {
	records := make([]*kgo.Record, len(ids))
	for i, id := range ids {
		records[i] = &kgo.Record{Topic: topics.Events(), Key: []byte("acme"), Value: eventNamed(id)}
	}
	return client.ProduceSync(ctx, records...).FirstErr()
}

func numbered(prefix string, count int) (ids []string) {
	for i := range count {
		ids = append(ids, fmt.Sprint(prefix, i))
	}
	return ids
}
