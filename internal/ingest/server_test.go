package ingest_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/ingest"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

func TestMain(m *testing.M) { testenv.Main(m) }

const adminKey = "the-admin-key-of-these-tests"

// install returns the settings of a new installation whose ClickHouse is down, as most routes must not mind.
func install(t *testing.T) ingest.Settings {
	t.Helper()
	brokers, prefix := testenv.Kafka(t)
	return installOn(t, brokers, prefix)
}

func installOn(t *testing.T, brokers []string, prefix string) ingest.Settings {
	t.Helper()
	s := daemon.Defaults[ingest.Settings]()
	s.Access.AdminKey, s.Access.APIRateLimit, s.Keys.MasterKey = adminKey, 0, keyring.Generate()
	s.Kafka.KafkaBrokers, s.Kafka.TopicPrefix = brokers, prefix
	s.Postgres.PostgresURL = testenv.Postgres(t)
	s.History.ClickHouseURL = "clickhouse://" + newCable(t, "").address() + "/hookflume"
	s.Egress.AllowHosts = []string{"127.0.0.1"}
	must(t, openStore(t, s).Migrate(t.Context()))
	topics := s.Kafka.Topics()
	names := []string{topics.Events(), topics.Deliveries(), topics.Requeued(), topics.Outcomes()}
	created, err := kadm.NewClient(kafkaClient(t, s)).CreateTopics(t.Context(), 1, 1, nil, names...)
	must(t, err)
	must(t, created.Error())
	testenv.Eventually(t, "the topics have leaders", func() bool {
		ends, err := kadm.NewClient(kafkaClient(t, s)).ListEndOffsets(t.Context(), names...)
		return err == nil && ends.Error() == nil
	})
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openStore(t *testing.T, s ingest.Settings) *postgres.Store {
	t.Helper()
	store, err := postgres.Open(s.Postgres)
	must(t, err)
	t.Cleanup(store.Close)
	return store
}

func kafkaClient(t *testing.T, s ingest.Settings, options ...kgo.Opt) *kgo.Client {
	t.Helper()
	client, err := kgo.NewClient(append(options, kgo.SeedBrokers(s.Kafka.KafkaBrokers...))...)
	must(t, err)
	t.Cleanup(client.Close)
	return client
}

// records returns all that a topic of one partition holds now.
func records(t *testing.T, s ingest.Settings, topic string) (all []*kgo.Record) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	client := kafkaClient(t, s, kgo.ConsumeTopics(topic))
	defer client.Close()
	ends, err := kadm.NewClient(client).ListEndOffsets(ctx, topic)
	must(t, err)
	for int64(len(all)) < ends[topic][0].Offset {
		fetches := client.PollFetches(ctx)
		must(t, fetches.Err())
		all = append(all, fetches.Records()...)
	}
	return all
}

// runStage runs a stage until the test ends.
func runStage[S any](t *testing.T, name string, stage daemon.Stage[S], settings S) {
	t.Helper()
	rt := daemon.NewRuntime(name, zerolog.New(t.Output()).Level(zerolog.ErrorLevel))
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := stage(t.Context(), settings, rt); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}()
	t.Cleanup(func() { <-stopped })
	select {
	case <-rt.Started():
	case <-stopped:
		t.FailNow()
	}
}

// start runs a copy of ingest, and returns a client with the admin key that acts for the tenant acme.
func start(t *testing.T, s ingest.Settings) client {
	t.Helper()
	var err error
	s.Listener, err = net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	runStage(t, "ingest", ingest.Run, s)
	return newClient(t, "http://"+s.Listener.Addr().String()).with("Authorization", "Bearer "+adminKey).with("X-Tenant", "acme")
}

func newClient(t *testing.T, url string) client {
	c := client{t: t, http: &http.Client{Transport: &http.Transport{}}, base: url + "/api/v1", header: http.Header{}}
	t.Cleanup(c.http.CloseIdleConnections)
	return c
}

type client struct {
	t      *testing.T
	http   *http.Client
	base   string
	header http.Header
}

// with sets a header, or removes it if the value is empty.
func (c client) with(name, value string) client {
	c.header = c.header.Clone()
	if c.header.Set(name, value); value == "" {
		c.header.Del(name)
	}
	return c
}

// withKey makes a key from the body of POST /keys, and returns a client that has only that.
func (c client) withKey(body string) client {
	c.t.Helper()
	return c.with("X-Tenant", "").with("Authorization", "Bearer "+c.want(201, "POST /keys", body).text("key"))
}

type answer struct {
	t      *testing.T
	status int
	header http.Header
	body   []byte
}

// do takes a method and a path, such as "GET /webhooks". Any goroutine may call it.
func (c client) do(route, body string) answer {
	c.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(c.t.Context(), method, c.base+path, strings.NewReader(body))
	if err != nil {
		c.t.Error(err)
		return answer{t: c.t}
	}
	request.Header = c.header
	response, err := c.http.Do(request)
	if err != nil {
		c.t.Errorf("%s: %v", route, err)
		return answer{t: c.t}
	}
	defer response.Body.Close()
	a := answer{t: c.t, status: response.StatusCode, header: response.Header}
	if a.body, err = io.ReadAll(response.Body); err != nil {
		c.t.Errorf("%s: %v", route, err)
	}
	if a.status != http.StatusNoContent && (a.header.Get("Content-Type") != "application/json" || !json.Valid(a.body)) {
		c.t.Errorf("%s: the answer is not JSON: %s %.200s", route, a.header.Get("Content-Type"), a.body)
	}
	if a.status >= 400 && (a.text("error") == "" || a.text("message") == "") {
		c.t.Errorf("%s: the error lacks its code or message: %s", route, a.body)
	}
	return a
}

func (c client) want(status int, route, body string) answer {
	c.t.Helper()
	a := c.do(route, body)
	if a.status != status {
		c.t.Errorf("%.100s %.100s: got %d %.300s, want %d", route, body, a.status, a.body, status)
	}
	return a
}

// raw returns the JSON of a field.
func (a answer) raw(field string) string {
	var fields map[string]json.RawMessage
	_ = json.Unmarshal(a.body, &fields) // what is no object has no field
	return string(fields[field])
}

func (a answer) text(field string) (text string) {
	_ = json.Unmarshal([]byte(a.raw(field)), &text) // what is no string is empty
	return text
}

// has takes pairs of a field and its JSON.
func (a answer) has(pairs ...string) answer {
	a.t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if got := a.raw(pairs[i]); got != pairs[i+1] {
			a.t.Errorf("%s is %s, want %s, in %.600s", pairs[i], got, pairs[i+1], a.body)
		}
	}
	return a
}

func (a answer) mentions(text string) {
	a.t.Helper()
	if !strings.Contains(a.text("message"), text) {
		a.t.Errorf("the message does not mention %q: %s", text, a.body)
	}
}

func (a answer) items() (items []answer) {
	a.t.Helper()
	var texts []json.RawMessage
	if err := json.Unmarshal(a.body, &texts); err != nil || !bytes.HasPrefix(a.body, []byte("[")) {
		a.t.Errorf("not a list: %s", a.body)
	}
	for _, text := range texts {
		items = append(items, answer{t: a.t, body: text})
	}
	return items
}

// cable carries loopback connections to a server of the test until it is cut. Without a server it is cut from the start.
type cable struct {
	listener net.Listener
	cut      context.CancelFunc
}

func newCable(t *testing.T, server string) cable {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	whole, cut := context.WithCancel(context.Background())
	if server == "" {
		cut()
	}
	var carrying sync.WaitGroup
	carry := func(near net.Conn) {
		defer near.Close()
		far, err := new(net.Dialer).DialContext(whole, "tcp", server)
		if err != nil {
			return
		}
		defer far.Close()
		defer context.AfterFunc(whole, func() { far.Close() })()
		carrying.Go(func() { _, _ = io.Copy(far, near); far.Close() })
		_, _ = io.Copy(near, far)
	}
	carrying.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			carrying.Go(func() { carry(near) })
		}
	})
	t.Cleanup(func() {
		cut()
		listener.Close()
		carrying.Wait()
	})
	return cable{listener, cut}
}

func (c cable) address() string { return c.listener.Addr().String() }
