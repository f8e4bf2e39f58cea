package egress

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"
	"time"
)

const (
	// dialStagger is how long one address may stay silent before the next is tried beside it (RFC 8305).
	dialStagger = 250 * time.Millisecond
	// maxDials bounds the sockets that one attempt can open, however many addresses its name has.
	maxDials = 4
)

// connect opens a connection to an address that the guard has just allowed.
func (c *Client) connect(ctx context.Context, o origin, d *dial) (*conn, error) {
	d.begin(KindDNS, "resolving "+o.host)
	addrs, err := c.guard.addresses(ctx, o)
	if err != nil {
		return nil, err
	}
	d.begin(KindConnection, "connecting")
	// The least address stands for them all, in whatever order the resolver lists them.
	leave, err := c.gates.enter(ctx, netip.AddrPortFrom(slices.MinFunc(addrs, netip.Addr.Compare), o.port))
	if err != nil {
		return nil, &failure{kind: KindConnection, step: "connecting", err: err}
	}
	defer leave()
	socket, err := c.dialFirst(ctx, dialOrder(addrs), o.port)
	if err != nil {
		return nil, err
	}
	stream := socket
	if o.isTLS {
		d.begin(KindTLS, "TLS handshake")
		if stream, err = handshake(ctx, socket, o.host, cmp.Or(o.identity, c.tls)); err != nil {
			return nil, &failure{kind: KindTLS, step: "TLS handshake", err: err}
		}
	}
	return newConn(o, stream), nil
}

// dialOrder picks the addresses to try, taking the two families in turn because a network often lacks one of them.
func dialOrder(addrs []netip.Addr) []netip.Addr {
	var preferred, other, order []netip.Addr
	for _, addr := range addrs {
		if addr.Is4() == addrs[0].Is4() {
			preferred = append(preferred, addr)
		} else {
			other = append(other, addr)
		}
	}
	for i := range max(len(preferred), len(other)) {
		if i < len(preferred) {
			order = append(order, preferred[i])
		}
		if i < len(other) {
			order = append(order, other[i])
		}
	}
	return order[:min(len(order), maxDials)]
}

// dialFirst returns the first connection that any of the addresses accepts. It waits for the dials that lose.
func (c *Client) dialFirst(ctx context.Context, addrs []netip.Addr, port uint16) (net.Conn, error) {
	if len(addrs) == 1 {
		return c.dial(ctx, netip.AddrPortFrom(addrs[0], port))
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	type dialled struct {
		conn net.Conn
		err  error
	}
	var (
		results  = make(chan dialled)
		open     int
		winner   net.Conn
		firstErr error
	)
	for open > 0 || len(addrs) > 0 {
		var stagger <-chan time.Time
		if len(addrs) > 0 {
			address := netip.AddrPortFrom(addrs[0], port)
			addrs, open, stagger = addrs[1:], open+1, time.After(dialStagger)
			go func() {
				conn, err := c.dial(ctx, address)
				results <- dialled{conn, err}
			}()
		}
		select {
		case <-stagger:
		case r := <-results:
			open--
			switch {
			case r.err != nil:
				firstErr = cmp.Or(firstErr, r.err)
			case winner != nil:
				r.conn.Close()
			default:
				winner, addrs = r.conn, nil
				cancel()
			}
		}
	}
	if winner == nil {
		return nil, firstErr
	}
	return winner, nil
}

func (c *Client) dial(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
	if c.proxy != nil {
		conn, err := c.tunnel(ctx, address)
		if err != nil {
			return nil, &failure{kind: KindConnection, step: "connecting through the egress proxy", err: err}
		}
		return conn, nil
	}
	conn, err := c.dialer.DialContext(ctx, "tcp", address.String())
	if err != nil {
		return nil, &failure{kind: KindConnection, step: "connecting", err: err}
	}
	return conn, nil
}

// handshake starts TLS on socket, and closes socket if that fails.
func handshake(ctx context.Context, socket net.Conn, host string, config *tls.Config) (net.Conn, error) {
	config = config.Clone()
	config.ServerName = host
	conn := tls.Client(socket, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		socket.Close()
		return nil, err
	}
	return conn, nil
}
