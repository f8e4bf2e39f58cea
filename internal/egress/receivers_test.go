package egress

import (
	"bufio"
	"context"
	"encoding/pem"
	"errors"
	"flag"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose another
	goleak.VerifyTestMain(m)
}

// patience is a time-out that no passing test reaches.
const patience = 30 * time.Second

func loopback() Settings { return Settings{AllowHosts: []string{"127.0.0.0/8"}} }

// newClient makes a client that knows no names until an option gives it some, so no test asks a real resolver.
func newClient(t testing.TB, s Settings, options ...Option) *Client {
	t.Helper()
	c, err := New(s, append([]Option{WithResolver(names{})}, options...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func post(t testing.TB, c *Client, url string) Result {
	return c.Post(t.Context(), url, http.Header{"Content-Type": {"application/json"}}, []byte(`{}`), patience)
}

func wantResult(t *testing.T, got Result, status int, kind string) {
	t.Helper()
	if got.StatusCode != status || got.ErrorKind != kind || (got.Error == "") != (kind == "") {
		t.Fatalf("got status %d, kind %q, error %q; want status %d, kind %q", got.StatusCode, got.ErrorKind, got.Error, status, kind)
	}
}

// names is a resolver with fixed answers.
type names map[string][]string

func (n names) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	if len(n[host]) == 0 {
		return nil, &net.DNSError{Name: host, Server: "10.0.0.2:53", IsNotFound: true}
	}
	var addrs []netip.Addr
	for _, text := range n[host] {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	return addrs, nil
}

type dialFunc func(ctx context.Context, address string) (net.Conn, error)

func (f dialFunc) DialContext(ctx context.Context, _, address string) (net.Conn, error) {
	return f(ctx, address)
}

// stubDialer notes what it is asked for, and connects to its one loopback address instead, or to nothing.
type stubDialer struct {
	to string

	mu    sync.Mutex
	asked []string
}

func (d *stubDialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	d.mu.Lock()
	d.asked = append(d.asked, address)
	d.mu.Unlock()
	if d.to == "" {
		return nil, errors.New("connection refused")
	}
	return new(net.Dialer).DialContext(ctx, network, d.to)
}

func (d *stubDialer) addresses() []string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.asked)
}

// receiver is an HTTP server on loopback that counts what it gets. Its certificate is for 127.0.0.1 and example.com.
type receiver struct {
	*httptest.Server
	connections, requests atomic.Int64
}

func newReceiver(t testing.TB, handler http.HandlerFunc) *receiver {
	r := &receiver{}
	r.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.requests.Add(1)
		if handler != nil {
			handler(w, req)
		}
	}))
	r.Config.ErrorLog = log.New(io.Discard, "", 0)
	r.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			r.connections.Add(1)
		}
	}
	t.Cleanup(r.Close)
	return r
}

func plainReceiver(t testing.TB, handler http.HandlerFunc) *receiver {
	r := newReceiver(t, handler)
	r.Start()
	return r
}

func tlsReceiver(t testing.TB, handler http.HandlerFunc) *receiver {
	r := newReceiver(t, handler)
	r.StartTLS()
	return r
}

// trusting returns loopback settings that accept the receiver's certificate, if it has one.
func (r *receiver) trusting(t testing.TB) Settings {
	t.Helper()
	s := loopback()
	if r.TLS != nil {
		s.EgressCAFile = filepath.Join(t.TempDir(), "ca.pem")
		block := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: r.Certificate().Raw})
		if err := os.WriteFile(s.EgressCAFile, block, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func bothSchemes(t *testing.T, test func(t *testing.T, start func(testing.TB, http.HandlerFunc) *receiver)) {
	t.Run("http", func(t *testing.T) { test(t, plainReceiver) })
	t.Run("https", func(t *testing.T) { test(t, tlsReceiver) })
}

// rawReceiver hands each loopback connection to serve, for behaviour that net/http's server would not show. It closes
// the connection when serve returns or the test ends.
func rawReceiver(t *testing.T, serve func(conn net.Conn)) (address string) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			context.AfterFunc(t.Context(), func() { conn.Close() })
			wg.Go(func() {
				defer conn.Close()
				serve(conn)
			})
		}
	})
	t.Cleanup(func() {
		listener.Close()
		wg.Wait()
	})
	return listener.Addr().String()
}

// readRequest reads one whole request, and reports whether there was one.
func readRequest(conn net.Conn) bool {
	req, err := http.ReadRequest(bufio.NewReader(conn))
	if err != nil {
		return false
	}
	_, err = io.Copy(io.Discard, req.Body)
	return err == nil
}

func say(w io.Writer, text string) bool {
	_, err := io.WriteString(w, text)
	return err == nil
}

const emptyOK = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
