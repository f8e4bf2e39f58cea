package egress

import (
	"bytes"
	"context"
	"crypto/tls"
	"io"
	"math"
	"net"
	"net/http"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

func TestTheRequestArrivesAsGiven(t *testing.T) {
	bothSchemes(t, func(t *testing.T, start func(testing.TB, http.HandlerFunc) *receiver) {
		type arrival struct {
			*http.Request
			body []byte
		}
		arrivals := make(chan arrival, 1)
		r := start(t, func(_ http.ResponseWriter, req *http.Request) {
			body, _ := io.ReadAll(req.Body)
			arrivals <- arrival{req, body}
		})
		c := newClient(t, r.trusting(t))
		url := strings.Replace(r.URL, "://", "://ann:p%40ss@", 1) + "/a%2Fb/é?q=x y&r=%26#fragment"

		for _, size := range []int{0, 1000, writeBufferSize - 100, writeBufferSize, 600 << 10} {
			body := bytes.Repeat([]byte("0123456"), size)[:size]
			result := c.Post(t.Context(), url, http.Header{"User-Agent": {"Acme/1"}, "X-Two": {"a", "b"}}, body, patience)
			wantResult(t, result, http.StatusOK, "")

			got := <-arrivals
			got.Header.Del("Content-Length")
			want := http.Header{"User-Agent": {"Acme/1"}, "X-Two": {"a", "b"}, "Authorization": {"Basic YW5uOnBAc3M="}}
			if !reflect.DeepEqual(got.Header, want) || got.Method != http.MethodPost || got.Host != r.Listener.Addr().String() {
				t.Errorf("%s to %s with %v", got.Method, got.Host, got.Header)
			}
			if !strings.HasSuffix(got.RequestURI, "/%C3%A9?q=x%20y&r=%26") || !bytes.Equal(got.body, body) || result.Duration <= 0 {
				t.Errorf("%s with %d of %d bytes, in %s", got.RequestURI, len(got.body), size, result.Duration)
			}
		}
	})
}

func TestHeadersThatWouldBreakTheRequestAreNotSent(t *testing.T) {
	dialer := &stubDialer{}
	c := newClient(t, loopback(), WithDialer(dialer))
	for _, header := range []http.Header{{"X-A": {"a\r\nX-B: b"}}, {"X A": {"a"}}, {"content-length": {"0"}}} {
		if got := c.Post(t.Context(), "http://127.0.0.1/", header, nil, patience); !strings.Contains(got.Error, "cannot be sent") {
			t.Errorf("%v: %+v", header, got)
		}
	}
	if asked := dialer.addresses(); len(asked) > 0 {
		t.Errorf("dialled %v", asked)
	}
}

func TestResponses(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\n"
	kibibyte := strings.Repeat("x", 1024)
	for _, c := range []struct {
		name        string
		reply       string
		thenForever string
		thenClose   bool
		status      int
		kind, body  string
	}{
		{name: "no content", reply: "HTTP/1.1 204 No Content\r\n\r\n", status: 204},
		{name: "binary", reply: ok + "Content-Encoding: gzip\r\nContent-Length: 4\r\n\r\n\x1f\x8b\x00\xff", status: 200, body: "\x1f\x8b\x00\xff"},
		{name: "chunked", reply: ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", status: 200, body: "hi"},
		{name: "ended by closing", reply: "HTTP/1.0 200 OK\r\n\r\nhi", thenClose: true, status: 200, body: "hi"},
		{name: "after interim ones", reply: "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\n\r\n" + emptyOK, status: 200},
		{name: "50 MB", reply: ok + "Content-Length: 50000000\r\n\r\n", thenForever: kibibyte, status: 200, body: kibibyte},
		{name: "endless body", reply: ok + "\r\n", thenForever: kibibyte, status: 200, body: kibibyte},
		{name: "endless chunks", reply: ok + "Transfer-Encoding: chunked\r\n\r\n", thenForever: "400\r\n" + kibibyte + "\r\n", status: 200, body: kibibyte},
		{name: "stalled body", reply: ok + "Content-Length: 9\r\n\r\nhi", status: 200, body: "hi"},
		{name: "body cut short", reply: ok + "Content-Length: 9\r\n\r\nhi", thenClose: true, status: 200, body: "hi"},
		{name: "server error", reply: "HTTP/1.1 500 \x1b[2J\r\nContent-Length: 4\r\n\r\noops", status: 500, kind: KindHTTPStatus, body: "oops"},
		{name: "redirect", reply: "HTTP/1.1 307 Moved\r\nLocation: /next\r\nContent-Length: 0\r\n\r\n", status: 307, kind: KindRedirect},
		{name: "protocol switch", reply: "HTTP/1.1 101 Switching Protocols\r\n\r\n", status: 101, kind: KindHTTPStatus},
		{name: "endless headers", reply: ok, thenForever: "X-More: " + kibibyte + "\r\n", status: 200},
		{name: "endless header line", reply: ok + "X-More: ", thenForever: kibibyte, status: 200},
		{name: "endless interim ones", thenForever: "HTTP/1.1 102 Processing\r\n\r\n", kind: KindConnection},
		{name: "headers cut short", reply: ok + "X-A: b\r\n", thenClose: true, status: 200},
		{name: "stalled headers", reply: ok + "X-A: b\r\n", status: 200},
		{name: "an echo of the request", reply: "POST /?token=hunter2 HTTP/1.1\r\n\r\n", kind: KindConnection},
		{name: "status 000", reply: "HTTP/1.1 000 None\r\n\r\n", kind: KindConnection},
		{name: "not HTTP", reply: strings.Repeat("é\xff\x00", 500) + "\r\n\r\n", kind: KindConnection},
		{name: "nothing", thenClose: true, kind: KindConnection},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			var requests, written atomic.Int64
			address := rawReceiver(t, func(conn net.Conn) {
				for readRequest(conn) {
					requests.Add(1)
					say(conn, c.reply)
					for c.thenForever != "" && say(conn, c.thenForever) {
						written.Add(int64(len(c.thenForever)))
					}
					if c.thenClose {
						return
					}
				}
			})
			got := post(t, newClient(t, loopback()), "http://ann:hunter2@"+address+"/?token=hunter2")

			wantResult(t, got, c.status, c.kind)
			if string(got.Body) != c.body {
				t.Errorf("body %q, want %q", got.Body, c.body)
			}
			if len(got.Error) > 200 || !utf8.ValidString(got.Error) || strings.ContainsAny(got.Error, "\x00\x1b\n") ||
				strings.Contains(got.Error, "hunter2") {
				t.Errorf("error %q", got.Error)
			}
			// The kernel's buffers take a few megabytes that the client never reads.
			if requests.Load() != 1 || written.Load() > 32<<20 || got.Duration >= patience {
				t.Errorf("%d requests, %d bytes of response, %s", requests.Load(), written.Load(), got.Duration)
			}
		})
	}
}

func TestAnAnswerCountsThoughTheBodyWasNotRead(t *testing.T) {
	r := plainReceiver(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusRequestEntityTooLarge) })
	got := newClient(t, loopback()).Post(t.Context(), r.URL, nil, make([]byte, 16<<20), patience)
	wantResult(t, got, http.StatusRequestEntityTooLarge, KindHTTPStatus)
}

func TestAnAnswerCountsThoughTheReceiverStopsReading(t *testing.T) {
	address := rawReceiver(t, func(conn net.Conn) {
		say(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
		<-t.Context().Done()
	})
	got := newClient(t, loopback()).Post(t.Context(), "http://"+address, nil, make([]byte, 32<<20), 2*time.Second)
	wantResult(t, got, http.StatusRequestEntityTooLarge, KindHTTPStatus)
}

func TestHeaderNamesKeepTheirSpelling(t *testing.T) {
	heads := make(chan string, 1)
	address := rawReceiver(t, func(conn net.Conn) {
		head := make([]byte, 1024)
		n, _ := conn.Read(head)
		heads <- string(head[:n])
		say(conn, emptyOK)
	})
	header := http.Header{"X-NorthWind-Signature": {"s"}, "authorization": {"Bearer b"}}
	wantResult(t, newClient(t, loopback()).Post(t.Context(), " http://ann:pw@"+address+"/a ", header, nil, patience), http.StatusOK, "")
	head := <-heads
	if !strings.HasPrefix(head, "POST /a HTTP/1.1") || !strings.Contains(head, "\nX-NorthWind-Signature: s\r") ||
		!strings.Contains(head, "\nauthorization: Bearer b\r") || strings.Contains(head, "Basic") {
		t.Errorf("the request began %q", head)
	}
}

func TestOldTLSIsRefusedWithWhatToOffer(t *testing.T) {
	for name, config := range map[string]*tls.Config{
		"RSA key exchange": {MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_RSA_WITH_AES_128_GCM_SHA256}},
		"CBC with SHA-2":   {MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA256}},
		"TLS 1.1":          {MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS11},
	} {
		r := newReceiver(t, nil)
		r.TLS = config
		r.StartTLS()
		if got := post(t, newClient(t, r.trusting(t)), r.URL); got.ErrorKind != KindTLS || !strings.Contains(got.Error, mustOffer) {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestFailuresHaveTheirOwnKinds(t *testing.T) {
	closing := rawReceiver(t, func(net.Conn) {})
	untrusted, plain := tlsReceiver(t, nil), plainReceiver(t, nil)
	mutual := newReceiver(t, nil)
	mutual.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert}
	mutual.StartTLS()
	gone := plainReceiver(t, nil)
	gone.Close()

	c := newClient(t, loopback())
	trusting := newClient(t, untrusted.trusting(t), WithResolver(names{"other.test": {"127.0.0.1"}}))
	for _, test := range []struct {
		client          *Client
		url, kind, says string
	}{
		{c, "https://unknown.example", KindDNS, "resolving unknown.example: no such host"},
		{c, gone.URL, KindConnection, "connection refused"},
		{c, untrusted.URL, KindTLS, "with its intermediate certificates"},
		{c, strings.Replace(plain.URL, "http", "https", 1), KindTLS, "must serve HTTPS"},
		{c, "https://" + closing, KindTLS, "TLS handshake"},
		{trusting, strings.Replace(untrusted.URL, "127.0.0.1", "other.test", 1), KindTLS, "not other.test; the receiver's certificate must list"},
		{trusting, mutual.URL, KindTLS, "demands a client certificate"},
	} {
		got := post(t, test.client, test.url+"/?token=hunter2")
		if got.ErrorKind != test.kind || !strings.Contains(got.Error, test.says) || strings.Contains(got.Error, "hunter2") {
			t.Errorf("%s: %+v, want %s saying %q", test.url, got, test.kind, test.says)
		}
	}
}

func TestTheTimeoutCoversEveryStep(t *testing.T) {
	silent := rawReceiver(t, func(net.Conn) { <-t.Context().Done() })
	hanging := WithDialer(dialFunc(func(ctx context.Context, _ string) (net.Conn, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	}))
	for _, c := range []struct {
		step, url string
		client    *Client
		size      int
	}{
		{"connecting", "http://" + silent, newClient(t, loopback(), hanging), 1},
		{"TLS handshake", "https://" + silent, newClient(t, loopback()), 1},
		{"sending the request", "http://" + silent, newClient(t, loopback()), 32 << 20},
		{"waiting for the response", "http://" + silent, newClient(t, loopback()), 1},
	} {
		t.Run(c.step, func(t *testing.T) {
			t.Parallel()
			const timeout = time.Second
			got := c.client.Post(t.Context(), c.url, nil, make([]byte, c.size), timeout)
			wantResult(t, got, 0, KindTimeout)
			if !strings.HasPrefix(got.Error, c.step) || got.Duration < timeout {
				t.Errorf("%q after %s", got.Error, got.Duration)
			}
		})
	}
}

func TestCancellingEndsAnOpenRequest(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	address := rawReceiver(t, func(conn net.Conn) {
		for readRequest(conn) {
			cancel()
		}
	})
	got := newClient(t, loopback()).Post(ctx, "http://"+address, nil, nil, patience)
	wantResult(t, got, 0, KindConnection)
	if !strings.Contains(got.Error, "sender stopped") || got.Duration >= patience {
		t.Errorf("%q after %s", got.Error, got.Duration)
	}
}

func TestRetryAfter(t *testing.T) {
	now := time.Date(2026, 1, 5, 10, 0, 0, 0, time.UTC)
	for value, want := range map[string]time.Duration{
		"120":                             120 * time.Second,
		"Mon, 05 Jan 2026 10:05:00 GMT":   5 * time.Minute,
		"Mon, 05 Jan 2026 09:00:00 GMT":   0,
		"Fri, 31 Dec 9999 23:59:59 GMT":   math.MaxInt64,
		"1000000000000":                   math.MaxInt64,
		strings.Repeat("9", 40):           math.MaxInt64,
		"":                                0,
		"-5":                              0,
		"1x1":                             0,
		"1.5":                             1500 * time.Millisecond,
		"1.2.3":                           0,
		"Mon, 05 Jan 2026 11:05:00 +0100": 5 * time.Minute,
		"2026-01-05T10:05:00Z":            5 * time.Minute,
		"soon":                            0,
	} {
		if got := parseRetryAfter(value, now); got != want {
			t.Errorf("%q: %s, want %s", value, got, want)
		}
	}

	r := plainReceiver(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", "120")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	if got := post(t, newClient(t, loopback()), r.URL); got.RetryAfter != 120*time.Second {
		t.Errorf("got %+v", got)
	}
}

// Post is Send to an endpoint that has only a URL.
func (c *Client) Post(ctx context.Context, url string, header http.Header, body []byte, timeout time.Duration) Result {
	signed := profile.Request{Body: profile.Body{1: body}}
	for name, values := range header {
		for _, value := range values {
			signed.Header = append(signed.Header, profile.Field{Name: name, Value: value})
		}
	}
	return c.Send(ctx, &endpoint.Credentials{URL: url}, &signed, timeout)
}
