package egress

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// network is a resolver, a dialer and receivers in memory, for a synctest bubble. Every name has the same address, and
// a connection to port 81 never comes about.
type network struct {
	handshake, answer time.Duration
	reply             string

	mu                      sync.Mutex
	dials, inProgress, peak int
}

func (n *network) client(t *testing.T) *Client {
	return newClient(t, loopback(), WithResolver(n), WithDialer(n))
}

func (n *network) LookupNetIP(context.Context, string, string) ([]netip.Addr, error) {
	return []netip.Addr{netip.MustParseAddr("127.0.0.1")}, nil
}

func (n *network) count(dials, inProgress int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dials, n.inProgress = n.dials+dials, n.inProgress+inProgress
	n.peak = max(n.peak, n.inProgress)
}

func (n *network) counts() (dials, peak int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.dials, n.peak
}

func (n *network) DialContext(ctx context.Context, _, address string) (net.Conn, error) {
	n.count(1, 1)
	defer n.count(0, -1)
	done := time.After(n.handshake)
	if strings.HasSuffix(address, ":81") {
		done = nil
	}
	select {
	case <-done:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	near, far := net.Pipe()
	go func() {
		for readRequest(far) {
			time.Sleep(n.answer)
			say(far, cmp.Or(n.reply, emptyOK))
		}
	}()
	return near, nil
}

// burst makes 1,000 requests at once, and returns how long they took together.
func burst(t *testing.T, c *Client, url func(int) string, kind string) time.Duration {
	began := time.Now()
	var wg sync.WaitGroup
	for i := range 1000 {
		wg.Go(func() {
			if got := c.Post(t.Context(), url(i), nil, nil, 10*time.Second); got.ErrorKind != kind {
				t.Errorf("request %d: %+v", i, got)
			}
		})
	}
	wg.Wait()
	return time.Since(began)
}

func always(url string) func(int) string { return func(int) string { return url } }

func TestWaitingRequestsTakeConnectionsThatComeFree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{handshake: 200 * time.Millisecond, answer: time.Millisecond}
		took := burst(t, n.client(t), always("http://a.example/"), "")
		if dials, peak := n.counts(); dials > maxHandshakes || peak > maxHandshakes || took > 2*n.handshake {
			t.Errorf("%d handshakes, %d at once, in %s", dials, peak, took)
		}
	})
}

func TestASlowReceiverSoonHasItsFullConcurrency(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{handshake: 100 * time.Millisecond, answer: 8 * time.Second}
		took := burst(t, n.client(t), always("http://a.example/"), "")
		if dials, peak := n.counts(); dials != 1000 || peak > maxHandshakes || took > n.answer+time.Second {
			t.Errorf("%d handshakes, %d at once, in %s", dials, peak, took)
		}
	})
}

func TestNamesThatShareAnAddressShareABound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{handshake: 100 * time.Millisecond}
		burst(t, n.client(t), func(i int) string { return fmt.Sprintf("http://n%d.example/", i) }, "")
		if _, peak := n.counts(); peak != addressHandshakes {
			t.Errorf("%d handshakes at once", peak)
		}
	})
}

func TestHangingHandshakesDelayNoOtherReceiver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{handshake: 10 * time.Millisecond}
		c := n.client(t)
		var hanging sync.WaitGroup
		hanging.Go(func() {
			if took := burst(t, c, always("http://a.example:81/"), KindTimeout); took != 10*time.Second {
				t.Errorf("the time-outs took %s", took)
			}
		})
		time.Sleep(time.Millisecond)
		if _, peak := n.counts(); peak != minHandshakes {
			t.Errorf("%d handshakes hang", peak)
		}
		got := post(t, c, "http://a.example/")
		if wantResult(t, got, http.StatusOK, ""); got.Duration != n.handshake {
			t.Errorf("the other receiver took %s", got.Duration)
		}
		hanging.Wait()
		synctest.Wait()
		if len(c.pool.queues)+len(c.gates.gates) > 0 {
			t.Errorf("left behind: %v and %v", c.pool.queues, c.gates.gates)
		}
	})
}
