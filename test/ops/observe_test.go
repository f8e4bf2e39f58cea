package ops_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/fleet"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func awaitMetric(t *testing.T, c *fleet.Instance, name string, want float64) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprintf("%s of %s to be %v", name, c.Name, want), func() bool {
		got, err := c.Metric(t.Context(), name)
		return err == nil && got == want
	})
}

func TestEveryStageCanBeWatched(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, nil)
	// The secrets come from files, as an editor on Windows would save them.
	v := in.Variables.With()
	var secrets []string
	for _, name := range []string{"HOOKFLUME_MASTER_KEY", "HOOKFLUME_ADMIN_KEY", "HOOKFLUME_POSTGRES_URL", "HOOKFLUME_CLICKHOUSE_URL"} {
		path := filepath.Join(t.TempDir(), "secret")
		must(t, os.WriteFile(path, []byte("\ufeff"+v[name]+"\r\n"), 0o600))
		secrets, v[name+"_FILE"] = append(secrets, v[name]), path
		delete(v, name)
	}
	f := processes(t, v)
	must(t, f.StartAll(t.Context(), "fanout", "deliverer", "retrier", "recorder"))
	in.Admin.URL = start(t, f, "ingest", daemon.Variables{"HOOKFLUME_PPROF": "true"}).URL()
	r := receive(t, failsOnce)
	e := subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})
	_, err := in.Admin.Publish(t.Context(), eventNamed("watched"))
	must(t, err)
	deliveryID := r.await(t, "watched", 2)[0].header.Get("X-Hookflume-Delivery-Id")

	of := func(stage string) *fleet.Instance { return f.Instances(stage)[0] }
	awaitMetric(t, of("ingest"), "hookflume_events_published_total", 1)
	awaitMetric(t, of("fanout"), "hookflume_deliveries_created_total", 1)
	awaitMetric(t, of("deliverer"), "hookflume_attempts_total", 2)
	awaitMetric(t, of("retrier"), "hookflume_retries_returned_total", 1)
	awaitMetric(t, of("retrier"), "hookflume_retry_overdue_seconds", 0)
	awaitHistory(t, in.Variables, "SELECT count() = 2 FROM attempts")

	ownName := regexp.MustCompile(`^(#|hookflume_|go_|process_)`)
	for _, c := range f.All() {
		if c.Stage != "ingest" {
			awaitMetric(t, c, "hookflume_lag_seconds", 0)
			awaitMetric(t, c, "hookflume_lag_records", 0)
		}
		_, err := c.Get(t.Context(), "/healthz")
		must(t, err)
		if _, err := c.Get(t.Context(), "/debug/pprof/heap"); (err == nil) != (c.Stage == "ingest") {
			t.Errorf("only ingest was asked for pprof; %s answers: %v", c.Name, err)
		}
		page, err := c.Get(t.Context(), "/metrics")
		must(t, err)
		for line := range strings.Lines(string(page)) {
			if !ownName.MatchString(line) || strings.Contains(line, "acme") || strings.Contains(line, e.ID) {
				t.Errorf("%s has a foreign metric, or one for a tenant or an endpoint: %s", c.Name, line)
			}
		}
	}

	must(t, f.Stop())
	for _, c := range f.All() {
		text, lines := logOf(t, c)
		if last := lines[len(lines)-1]; last.Message != "stopped" || last.Stage != c.Stage {
			t.Errorf("%s ended with %+v", c.Name, last)
		}
		for _, secret := range append(secrets, e.Secret) {
			if strings.Contains(text, secret) {
				t.Errorf("%s logged a secret", c.Name)
			}
		}
		if c.Stage == "deliverer" {
			mentions(t, text, `"tenant":"acme"`, `"endpoint_id":"`+e.ID, `"delivery_id":"`+deliveryID)
			if got := strings.Count(text, `"message":"attempt"`); got != 1 {
				t.Errorf("want a line for the failure and none for the success, got %d", got)
			}
		}
	}
}

func TestSpansFollowAnEventToItsReceiver(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var spans []*tracepb.Span
	otlp := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		var export collector.ExportTraceServiceRequest
		body, _ := io.ReadAll(r.Body)
		if err := proto.Unmarshal(body, &export); err != nil || r.URL.Path != "/v1/traces" {
			t.Errorf("an export to %s: %v", r.URL.Path, err)
		}
		mu.Lock()
		defer mu.Unlock()
		for _, resource := range export.ResourceSpans {
			for _, scope := range resource.ScopeSpans {
				spans = append(spans, scope.Spans...)
			}
		}
	}))
	defer otlp.Close()
	in := stacktest.Install(t, daemon.Variables{"HOOKFLUME_TRACE_ENDPOINT": otlp.URL, "HOOKFLUME_TRACE_RATIO": "0"})
	running := in.Run(t, stack.Names()...)
	r := receive(t, failsOnce)
	subscribe(t, in.Admin, apiclient.NewEndpoint{URL: r.URL})

	const traceID, producerSpan = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
	traced := in.Admin
	traced.HTTP = &http.Client{Transport: withTraceparent("00-" + traceID + "-" + producerSpan + "-01")}
	_, err := traced.Publish(t.Context(), eventNamed("traced"))
	must(t, err)
	_, err = in.Admin.Publish(t.Context(), eventNamed("unsampled"))
	must(t, err)
	requests := r.await(t, "traced", 2)
	r.await(t, "unsampled", 2)
	must(t, running.Stop())

	mu.Lock()
	defer mu.Unlock()
	byID := map[string]*tracepb.Span{}
	for _, span := range spans {
		byID[fmt.Sprintf("00-%x-%x-01", span.TraceId, span.SpanId)] = span
	}
	if len(spans) != 4 {
		t.Errorf("want a publish, a fanout and two attempts, got %v", spans)
	}
	for i, want := range []string{"attempt(http_status) fanout() publish() ", "attempt() fanout() publish() "} {
		var path strings.Builder
		id := requests[i].header.Get("Traceparent")
		for span := byID[id]; span != nil; span = byID[id] {
			fmt.Fprintf(&path, "%s(%s) ", span.Name, span.Status.GetMessage())
			id = fmt.Sprintf("00-%x-%x-01", span.TraceId, span.ParentSpanId)
		}
		if path.String() != want || id != "00-"+traceID+"-"+producerSpan+"-01" {
			t.Errorf("request %d leads back through %q to %s; want %q and the producer's span", i+1, path.String(), id, want)
		}
	}
}

type withTraceparent string

func (parent withTraceparent) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("Traceparent", string(parent))
	return http.DefaultTransport.RoundTrip(r)
}
