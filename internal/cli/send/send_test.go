package send

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

// api stands in for ingest, with the same parser.
type api struct {
	t *testing.T
	// intercept may answer the nth request, from 1, in place of the 202.
	intercept func(n int, w http.ResponseWriter) bool

	mu       sync.Mutex
	requests [][]event.Event
}

func (a *api) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := event.ReadBody(r.Body, "")
	events, err := event.Settings{}.FromRequest(body, r.Header, r.Header.Get("X-Tenant"))
	if err != nil || r.URL.Path != "/api/v1/events" || r.Header.Get("Authorization") != "Bearer key" {
		a.t.Errorf("%s with %s: %v", r.URL, r.Header.Get("Authorization"), err)
	}
	a.mu.Lock()
	a.requests = append(a.requests, events)
	n := len(a.requests)
	a.mu.Unlock()
	if a.intercept == nil || !a.intercept(n, w) {
		answer(w, http.StatusAccepted, map[string][]string{"ids": ids(events)})
	}
}

func (a *api) received() [][]event.Event {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.requests)
}

func answer[T any](w http.ResponseWriter, status int, body T) {
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

func ids(events []event.Event) []string {
	var ids []string
	for _, e := range events {
		ids = append(ids, e.ID)
	}
	return ids
}

func start(t *testing.T, intercept func(int, http.ResponseWriter) bool) (*api, *Command) {
	t.Helper()
	a := &api{t: t, intercept: intercept}
	server := httptest.NewServer(a)
	t.Cleanup(server.Close)
	return a, &Command{URL: server.URL + "/", AdminKey: "key", Tenant: "acme", RetryFor: 30 * time.Second}
}

func run(t *testing.T, c *Command, stdin string) (printed []string, err error) {
	var stdout strings.Builder
	err = c.run(t.Context(), strings.NewReader(stdin), &stdout, io.Discard)
	return strings.Fields(stdout.String()), err
}

func write(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got %v; want %q", err, part)
		}
	}
}

const plain = `{"type":"a","data":{"z":1.10, "h":"<&>"}}` + "\n"

func TestSendsFilesInOrderInBoundedBatches(t *testing.T) {
	var many strings.Builder
	for i := range 2500 {
		fmt.Fprintf(&many, `{"type":"a","data":%d},`, i)
	}
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	for range 8 {
		fmt.Fprintf(zipper, `{"type":"a","data":"%s"}`, strings.Repeat("x", 400<<10))
	}
	if err := zipper.Close(); err != nil {
		t.Fatal(err)
	}
	a, c := start(t, nil)
	c.APIKey, c.AdminKey = "key", "unused"
	c.Files = []string{write(t, "a.json", "["+many.String()+`{"id":7,"type":"a","data":0}]`), "-", write(t, "b.gz", zipped.String())}

	printed, err := run(t, c, plain)
	events := slices.Concat(a.received()...)
	if err != nil || len(events) != 2510 || !slices.Equal(printed, ids(events)) {
		t.Fatalf("sent %d events and printed %d IDs, %v", len(events), len(printed), err)
	}
	for i, e := range events[:2500] {
		if string(e.Data) != fmt.Sprint(i) || e.ID == "" || e.Tenant != "acme" {
			t.Fatalf("event %d is %s", i, e.Envelope())
		}
	}
	if events[2500].ID != "7" || string(events[2501].Data) != `{"z":1.10, "h":"<&>"}` {
		t.Errorf("got %s and %s", events[2500].Envelope(), events[2501].Envelope())
	}
	for _, request := range a.received() {
		size := 0
		for _, e := range request {
			size += len(e.Data)
		}
		if len(request) > maxBatchEvents || size > maxBatchBytes {
			t.Errorf("a request had %d events and %d bytes", len(request), size)
		}
	}
}

func TestEventAtTheSizeLimitStillGetsAnID(t *testing.T) {
	const prefix, suffix = `{"type":"a","data":"`, `"}`
	a, c := start(t, nil)
	printed, err := run(t, c, plain+prefix+strings.Repeat("x", event.MaxSize-len(prefix+suffix))+suffix+plain)
	if err != nil || len(printed) != 3 || len(a.received()) != 3 {
		t.Errorf("printed %v in %d requests, %v", printed, len(a.received()), err)
	}
}

func TestRetriesKeepTheSameIDs(t *testing.T) {
	t.Parallel()
	a, c := start(t, func(n int, w http.ResponseWriter) bool {
		switch n {
		case 1:
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(http.StatusTooManyRequests)
		case 2:
			w.WriteHeader(http.StatusServiceUnavailable)
		case 3:
			panic(http.ErrAbortHandler)
		}
		return n < 4
	})
	began := time.Now()
	printed, err := run(t, c, plain)
	if err != nil || len(printed) != 1 || len(a.received()) != 4 {
		t.Fatalf("printed %v after %d requests, %v", printed, len(a.received()), err)
	}
	for _, request := range a.received() {
		if !slices.Equal(ids(request), printed) {
			t.Errorf("a try had the IDs %v; want %v", ids(request), printed)
		}
	}
	if took := time.Since(began); took < time.Second+6*firstBackoff {
		t.Errorf("took %s, which undercuts Retry-After", took)
	}
}

func TestGivesUp(t *testing.T) {
	_, c := start(t, func(_ int, w http.ResponseWriter) bool {
		answer(w, http.StatusServiceUnavailable, map[string]string{"message": "Kafka is unreachable"})
		return true
	})
	c.RetryFor = 0
	_, err := run(t, c, plain)
	wantError(t, err, "standard input, line 1", "Kafka is unreachable", "may or may not be published")
}

func TestAFaultInAnyFileSendsNothing(t *testing.T) {
	a, c := start(t, nil)
	for content, want := range map[string]string{
		plain + "\n" + `{"data":1}`: `bad.json, event 2, line 3: "type" is missing`,
		"\n":                        "bad.json is empty",
		"\x1f\x8bxxxxxxxxxx":        "bad.json: gzip",
	} {
		c.Files = []string{write(t, "good.json", plain), write(t, "bad.json", content)}
		_, err := run(t, c, "")
		wantError(t, err, want, "nothing was sent")
	}
	if n := len(a.received()); n != 0 {
		t.Errorf("%d requests were sent", n)
	}
}

func TestAFaultOnStandardInputStopsThere(t *testing.T) {
	_, c := start(t, nil)
	printed, err := run(t, c, plain+plain+"oops\n"+plain)
	wantError(t, err, "standard input, event 3, line 3: invalid JSON", "accepted before this: 2")
	if len(printed) != 2 {
		t.Errorf("printed %v", printed)
	}
}

func TestRefusalNamesThePlaceInTheFile(t *testing.T) {
	b := new(batch)
	for _, line := range []int{10, 20} {
		b.add(entry{file: "a.json", Item: event.Item{Text: []byte(plain), Line: line}})
	}
	for body, want := range map[string]string{
		`{"message":"event 2, line 2: no"}`: "a.json, line 20: the API answered 400: no",
		`{"message":"event 1: no"}`:         "a.json, line 10: the API answered 400: no",
		`{"message":"event 3: no"}`:         "a.json, line 10 and on: the API answered 400: event 3: no",
		`<html>`:                            "check --url",
	} {
		_, err := readAnswer(&http.Response{StatusCode: http.StatusBadRequest, Status: "400"}, []byte(body), b)
		wantError(t, err, want)
	}
}

func TestAPipeIsSentAsItComesUntilCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	a, c := start(t, func(int, http.ResponseWriter) bool {
		cancel()
		return false
	})
	stdin, producer := io.Pipe()
	defer producer.Close()
	go fmt.Fprint(producer, plain)
	if err := c.run(ctx, stdin, io.Discard, io.Discard); !errors.Is(err, context.Canceled) || len(a.received()) != 1 {
		t.Errorf("got %v after %d requests", err, len(a.received()))
	}
}

func TestFlags(t *testing.T) {
	for args, want := range map[string]string{
		"a.json":                        "no key",
		"--api-key k --url localhost:1": "--url",
		"--api-key k --tenant é":        "--tenant",
		"--admin-key k --retry-for 1h":  "--retry-for",
	} {
		var c Command
		if _, err := kong.Must(&c).Parse(strings.Fields(args)); err != nil {
			t.Fatal(err)
		}
		_, err := c.client(io.Discard)
		wantError(t, err, want)
	}
}
