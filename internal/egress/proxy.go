package egress

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/url"
	"strconv"
)

// proxy is the operator's egress proxy. The guard does not apply to its own address.
type proxy struct {
	origin
	user *url.Userinfo
}

func parseProxy(raw string) (*proxy, error) {
	if raw == "" {
		return nil, nil
	}
	t, err := parseTarget(raw)
	if err != nil {
		return nil, errors.New("it must look like http://proxy:3128 or https://user:password@proxy:3129")
	}
	return &proxy{origin: t.origin, user: t.user}, nil
}

// tunnel asks the proxy for a connection to an address. Given a name, the proxy would resolve it again and might reach
// an address that the guard never saw.
func (c *Client) tunnel(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
	socket, err := c.dialer.DialContext(ctx, "tcp", net.JoinHostPort(c.proxy.host, strconv.Itoa(int(c.proxy.port))))
	if err != nil {
		return nil, err
	}
	stream := socket
	if c.proxy.isTLS {
		if stream, err = handshake(ctx, socket, c.proxy.host, c.tls); err != nil {
			return nil, err
		}
	}
	stop := context.AfterFunc(ctx, func() { socket.Close() })
	err = c.proxy.requestTunnel(stream, address)
	if !stop() {
		return nil, ctx.Err()
	}
	if err != nil {
		socket.Close()
		return nil, err
	}
	return stream, nil
}

func (p *proxy) requestTunnel(stream net.Conn, address netip.AddrPort) error {
	head := fmt.Appendf(nil, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n", address)
	if p.user != nil {
		head = appendField(head, "Proxy-Authorization", basicAuth(p.user))
	}
	if _, err := stream.Write(append(head, "\r\n"...)); err != nil {
		return err
	}
	// The reader can be dropped with nothing in it, because in both TLS and HTTP the client speaks first.
	resp := response{reader: bufio.NewReader(io.LimitReader(stream, maxHeadBytes))}
	if err := resp.readStatus(); err != nil {
		return err
	}
	if resp.status/100 != 2 {
		return fmt.Errorf("it answered %s", statusLine(resp.status))
	}
	if !resp.readFields(resp.noteHeader) {
		return errors.New("its answer was cut short")
	}
	return nil
}
