// Package egress is the HTTP client for deliveries. It connects only to addresses that its guard allows, follows no
// redirect, and bounds the time and memory that a receiver can cost.
//
// It keeps its own pool of HTTP/1.1 connections and leaves only the parsing of responses to net/http. A request runs
// wholly on its caller's goroutine and an idle connection has neither goroutines nor HTTP buffers, where http.Transport
// spends two of each on every connection and hands each request between them.
package egress

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"time"
)

// Settings configure a Client.
type Settings struct {
	AllowHosts   []string `name:"allow-hosts" help:"Names (*.example.com too), addresses and CIDRs that may receive webhooks although they are not public or not HTTPS."`
	EgressProxy  string   `name:"egress-proxy" help:"URL of an HTTP or HTTPS proxy through which every delivery is tunnelled. HTTPS_PROXY is ignored."`
	EgressCAFile string   `name:"egress-ca-file" help:"PEM file of certificate authorities to trust for deliveries, besides the system's."`
}

// Resolver looks up a name's addresses. *net.Resolver is one.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Dialer opens connections. *net.Dialer is one.
type Dialer interface {
	DialContext(ctx context.Context, network, address string) (net.Conn, error)
}

// Option changes how New builds a Client.
type Option func(*Client)

// WithResolver replaces the system's resolver.
func WithResolver(r Resolver) Option { return func(c *Client) { c.guard.resolver = r } }

// WithDialer replaces the dialer. It is given only addresses that passed the guard, or that of the proxy.
func WithDialer(d Dialer) Option { return func(c *Client) { c.dialer = d } }

// Client sends webhooks. It is safe for concurrent use, and does not limit how many requests are open.
type Client struct {
	guard  guard
	dialer Dialer
	proxy  *proxy // nil for direct connections
	tls    *tls.Config
	pool   *pool
}

// tlsSessions is how many hosts' sessions are kept for resumption.
const tlsSessions = 4096

// New makes a Client. Close releases its connections.
func New(s Settings, options ...Option) (*Client, error) {
	allowed, err := parseAllowList(s.AllowHosts)
	if err != nil {
		return nil, fmt.Errorf("--allow-hosts: %w", err)
	}
	proxy, err := parseProxy(s.EgressProxy)
	if err != nil {
		return nil, fmt.Errorf("--egress-proxy: %w", err)
	}
	roots, err := loadRoots(s.EgressCAFile)
	if err != nil {
		return nil, fmt.Errorf("--egress-ca-file: %w", err)
	}
	c := &Client{
		guard:  guard{allowed: allowed, resolver: net.DefaultResolver},
		dialer: &net.Dialer{},
		proxy:  proxy,
		tls: &tls.Config{
			RootCAs:            roots,
			MinVersion:         tls.VersionTLS12,
			NextProtos:         []string{"http/1.1"},
			ClientSessionCache: tls.NewLRUClientSessionCache(tlsSessions),
		},
		pool: newPool(maxIdle, idleTimeout),
	}
	for _, option := range options {
		option(c)
	}
	return c, nil
}

// loadRoots returns nil, which stands for the system's authorities, when there is no file.
func loadRoots(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", file)
	}
	return roots, nil
}

// Close closes the idle connections. Requests still open finish, and theirs are closed then.
func (c *Client) Close() { c.pool.close() }

// CheckURL reports whether an endpoint may have this URL. Every error wraps ErrInvalidURL or ErrUnsafeURL.
//
// An HTTPS URL whose name does not resolve passes, since nothing is known against it: Post checks again for every
// connection, and reports the failed lookup as such.
func (c *Client) CheckURL(ctx context.Context, url string) error {
	const lookupTimeout = 5 * time.Second
	t, err := parseTarget(url)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	return c.guard.check(ctx, t.origin)
}

// Post makes one attempt, which has timeout in all. Every failure is described by the Result.
//
// The request is sent a second time only if a reused connection turns out to have been closed before the receiver
// had all of it. Credentials in the URL become basic authentication, unless header has an Authorization.
func (c *Client) Post(ctx context.Context, url string, header http.Header, body []byte, timeout time.Duration) Result {
	start := time.Now()
	result, err := c.post(ctx, url, header, body, start.Add(timeout))
	if err != nil {
		result = failed(ctx, err, timeout)
	}
	result.Duration = time.Since(start)
	return result
}

func (c *Client) post(ctx context.Context, url string, header http.Header, body []byte, deadline time.Time) (Result, error) {
	t, err := parseTarget(url)
	if err != nil {
		return Result{}, err
	}
	if err := ctx.Err(); err != nil {
		return Result{}, err
	}
	req := request{target: t, header: header, body: body}
	if err := req.checkHeader(); err != nil {
		return Result{}, err
	}
	if cn := c.pool.take(t.origin); cn != nil {
		result, err := c.exchange(ctx, cn, &req, deadline)
		if !errors.Is(err, errNotReceived) {
			return result, err
		}
	}
	cn, err := c.connect(ctx, t.origin, deadline)
	if err != nil {
		return Result{}, err
	}
	return c.exchange(ctx, cn, &req, deadline)
}

// exchange runs one request on cn, and then returns cn to the pool or closes it.
func (c *Client) exchange(ctx context.Context, cn *conn, req *request, deadline time.Time) (Result, error) {
	// Closing is the one way to interrupt that a later change of deadline cannot undo.
	stop := context.AfterFunc(ctx, cn.close)
	result, reusable, err := cn.roundTrip(req, deadline)
	if stop() && reusable {
		c.pool.put(cn)
	} else {
		cn.close()
	}
	return result, err
}
