package egress

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestConnectionsAreSharedByTheEndpointsOfAHost(t *testing.T) {
	const posts, concurrency = 10_000, 50
	r := plainReceiver(t, func(w http.ResponseWriter, req *http.Request) { say(w, req.URL.Path) })
	c := newClient(t, loopback())
	var wg sync.WaitGroup
	for worker := range concurrency {
		wg.Go(func() {
			for i := range posts / concurrency {
				path := fmt.Sprintf("/%d/%d", worker, i)
				if got := post(t, c, r.URL+path); got.ErrorKind != "" || string(got.Body) != path {
					t.Errorf("%s: %+v", path, got)
					return
				}
			}
		})
	}
	wg.Wait()
	if r.requests.Load() != posts || r.connections.Load() > concurrency {
		t.Errorf("%d requests on %d connections", r.requests.Load(), r.connections.Load())
	}
}

func TestAConnectionOutlivesFailuresAndLongBodies(t *testing.T) {
	bothSchemes(t, func(t *testing.T, start func(testing.TB, http.HandlerFunc) *receiver) {
		r := start(t, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusBadGateway)
			say(w, strings.Repeat("x", 20<<10))
		})
		c := newClient(t, r.trusting(t))
		for range 3 {
			wantResult(t, post(t, c, r.URL), http.StatusBadGateway, KindHTTPStatus)
		}
		if n := r.connections.Load(); n != 1 {
			t.Errorf("%d connections", n)
		}
	})
}

func TestAConnectionClosedWhileIdleCostsNoAttempt(t *testing.T) {
	bothSchemes(t, func(t *testing.T, start func(testing.TB, http.HandlerFunc) *receiver) {
		var resumed atomic.Int64
		r := start(t, func(_ http.ResponseWriter, req *http.Request) {
			if req.TLS != nil && req.TLS.DidResume {
				resumed.Add(1)
			}
		})
		c := newClient(t, r.trusting(t))
		for range 5 {
			wantResult(t, post(t, c, r.URL), http.StatusOK, "")
			r.CloseClientConnections()
		}
		if r.requests.Load() != 5 || r.TLS != nil && resumed.Load() != 4 {
			t.Errorf("%d requests, %d resumed sessions", r.requests.Load(), resumed.Load())
		}
	})
}

// hookedConn runs a function before each write.
type hookedConn struct {
	*net.TCPConn
	beforeWrite func()
}

func (c hookedConn) Write(b []byte) (int, error) {
	c.beforeWrite()
	return c.TCPConn.Write(b)
}

func TestACloseThatCrossesTheRequestCostsNoAttempt(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux is asked what the receiver acknowledged")
	}
	r := plainReceiver(t, nil)
	writes := 0
	c := newClient(t, loopback(), WithDialer(dialFunc(func(ctx context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err != nil {
			return nil, err
		}
		return hookedConn{conn.(*net.TCPConn), func() {
			if writes++; writes == 2 {
				r.CloseClientConnections()
			}
		}}, nil
	})))
	for range 2 {
		wantResult(t, post(t, c, r.URL), http.StatusOK, "")
	}
	if writes != 3 || r.requests.Load() != 2 {
		t.Errorf("%d writes made %d requests", writes, r.requests.Load())
	}
}

func TestAHangUpOnAKeptConnectionIsResentOnce(t *testing.T) {
	const idle408 = "HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n"
	for name, c := range map[string]struct {
		linger, status  int
		lastWords, kind string
	}{
		"closed":           {-1, 0, "", KindConnection},
		"reset":            {0, 0, "", KindConnection},
		"after a new line": {-1, 0, "\r\n", KindConnection},
		"with a 408":       {-1, 408, idle408, KindHTTPStatus},
	} {
		t.Run(name, func(t *testing.T) {
			var requests atomic.Int64
			address := rawReceiver(t, func(conn net.Conn) {
				if err := conn.(*net.TCPConn).SetLinger(c.linger); err != nil {
					t.Error(err)
				}
				for readRequest(conn) && slices.Contains([]int64{1, 3}, requests.Add(1)) {
					say(conn, emptyOK)
				}
				say(conn, c.lastWords)
			})
			client := newClient(t, loopback())
			for i, want := range []struct {
				delivered, resent bool
				requests          int64
			}{{true, false, 1}, {true, true, 3}, {false, true, 5}, {false, false, 6}} {
				got := post(t, client, "http://"+address)
				if (got.ErrorKind == "") != want.delivered || (got.Unanswered != nil) != want.resent || requests.Load() != want.requests {
					t.Fatalf("post %d: %+v after %d requests, want %+v", i, got, requests.Load(), want)
				}
				if want.resent {
					wantResult(t, *got.Unanswered, c.status, c.kind)
				}
			}
		})
	}
}

func TestAConnectionIsNotUsedNearTheTimeoutThatTheReceiverNames(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{reply: "HTTP/1.1 200 OK\r\nKeep-Alive: timeout=5, max=100\r\nContent-Length: 0\r\n\r\n"}
		c := n.client(t)
		for _, step := range []struct {
			idle  time.Duration
			dials int
		}{{0, 1}, {3 * time.Second, 1}, {4500 * time.Millisecond, 2}} {
			time.Sleep(step.idle)
			wantResult(t, post(t, c, "http://a.example/"), http.StatusOK, "")
			if dials, _ := n.counts(); dials != step.dials {
				t.Errorf("%d connections after an idle %s", dials, step.idle)
			}
		}
	})
}

// corkedConn holds back what is written until the next read, so that several TLS records arrive as one segment.
type corkedConn struct {
	net.Conn
	held []byte
}

func (c *corkedConn) Write(b []byte) (int, error) {
	c.held = append(c.held, b...)
	return len(b), nil
}

func (c *corkedConn) Read(b []byte) (int, error) {
	if _, err := c.Conn.Write(c.held); err != nil {
		return 0, err
	}
	c.held = nil
	return c.Conn.Read(b)
}

func TestASurplusResponseIsNotTakenForTheNextAnswer(t *testing.T) {
	certified := tlsReceiver(t, nil)
	for _, scheme := range []string{"http", "https"} {
		t.Run(scheme, func(t *testing.T) {
			address := rawReceiver(t, func(conn net.Conn) {
				if conn = (&corkedConn{Conn: conn}); scheme == "https" {
					conn = tls.Server(conn, certified.TLS)
				}
				for readRequest(conn) {
					say(conn, "HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n")
					say(conn, emptyOK)
				}
			})
			c := newClient(t, certified.trusting(t))
			for range 2 {
				wantResult(t, post(t, c, scheme+"://"+address), http.StatusInternalServerError, KindHTTPStatus)
			}
		})
	}
}

// idleConn stands for an open connection with nothing to read.
type idleConn struct {
	net.Conn
	closed atomic.Bool
}

func (c *idleConn) Close() error {
	c.closed.Store(true)
	return nil
}

func TestThePoolIsBoundedInSizeAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPool(3, time.Minute, nil)
		var sockets []*idleConn
		open := func(host string) *conn {
			sockets = append(sockets, &idleConn{})
			return newConn(origin{host: host}, sockets[len(sockets)-1])
		}
		wantOpen := func(when string, want ...int) {
			t.Helper()
			synctest.Wait()
			var got []int
			for i, s := range sockets {
				if !s.closed.Load() {
					got = append(got, i)
				}
			}
			if !slices.Equal(got, want) {
				t.Fatalf("%s: open %v, want %v", when, got, want)
			}
		}

		for _, host := range []string{"a", "b", "a", "b"} {
			p.put(open(host))
		}
		wantOpen("over capacity", 1, 2, 3)

		time.Sleep(40 * time.Second)
		take := func() *conn {
			c, _ := p.takeOrQueue(origin{host: "a"}, time.Time{}, false)
			return c
		}
		p.put(take())
		time.Sleep(30 * time.Second)
		wantOpen("after the idle time-out", 2)

		busy := take()
		time.Sleep(maxAge)
		p.put(busy)
		wantOpen("past the greatest age")

		p.put(open("c"))
		p.close()
		p.put(open("d"))
		wantOpen("after closing")
		if p.size != 0 || len(p.byOrigin) != 0 || p.sweeper != nil {
			t.Errorf("left behind: %+v", p)
		}
	})
}

func TestConnectionsWithoutADescriptorAreReusedAndChecked(t *testing.T) {
	dials := 0
	c := newClient(t, loopback(), WithDialer(dialFunc(func(context.Context, string) (net.Conn, error) {
		dials++
		near, far := net.Pipe()
		go func() {
			defer far.Close()
			for i := 0; i < 2 && readRequest(far); i++ {
				say(far, emptyOK)
			}
		}()
		return near, nil
	})))
	for range 4 {
		wantResult(t, post(t, c, "http://127.0.0.1/"), http.StatusOK, "")
	}
	if dials != 2 {
		t.Errorf("%d connections", dials)
	}
}
