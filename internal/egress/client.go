// Package egress is the HTTP client for deliveries. It connects only to addresses that its guard allows, follows no
// redirect, and bounds the time and memory that a receiver can cost.
//
// It keeps its own pool of HTTP/1.1 connections and reads responses itself. A request runs wholly on its caller's
// goroutine and an idle connection has neither goroutines nor HTTP buffers, where http.Transport spends two of each on
// every connection and hands each request between them. And net/http refuses untidy responses whose status is clear.
package egress

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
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
	gates  addressGates

	urls       cache[string, *parsedURL]
	identities cache[endpoint.TLS, func() (*tls.Config, error)]
	tokens     cache[tokenKey, *tokenSource]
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
			// IIS renegotiates to ask for a client certificate, even an optional one.
			Renegotiation: tls.RenegotiateOnceAsClient,
		},
		gates: addressGates{gates: map[netip.AddrPort]*addressGate{}},
	}
	c.pool = newPool(maxIdle, idleTimeout, c.connect)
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
	roots := systemRoots()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", file)
	}
	return roots, nil
}

// Close closes the idle connections and makes no more. Requests that have one finish, and theirs are closed then.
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

type parsedURL struct {
	target
	err error
}

// post sends a request that lacks only its target, and began at start.
func (c *Client) post(ctx context.Context, url string, req *request, start, deadline time.Time, timeout time.Duration) Result {
	parsed := c.urls.get(url, func() *parsedURL {
		t, err := parseTarget(url)
		return &parsedURL{t, err}
	})
	err := parsed.err
	if req.target = &parsed.target; err == nil {
		err = req.checkHeader()
	}
	if err != nil {
		return failed(ctx, err, timeout)
	}
	var unanswered *Result
	for isResend := false; ; isResend = true {
		result, again, err := c.exchange(ctx, req, deadline, isResend)
		if err != nil {
			result = failed(ctx, err, timeout)
		}
		result.Duration, result.Unanswered = time.Since(start), unanswered
		if !again {
			return result
		}
		if !errors.Is(err, errNotReceived) {
			unanswered, start = new(result), start.Add(result.Duration)
		}
	}
}

// exchange runs the request on one connection, and reports whether a new one might do better.
func (c *Client) exchange(ctx context.Context, req *request, deadline time.Time, needsNew bool) (result Result, again bool, err error) {
	if err := ctx.Err(); err != nil {
		return Result{}, false, err
	}
	cn, err := c.pool.get(ctx, req.origin(), deadline, needsNew)
	if err != nil {
		return Result{}, false, err
	}
	// Closing is the one way to interrupt that a later change of deadline cannot undo.
	stop := context.AfterFunc(ctx, cn.close)
	result, fate, err := cn.roundTrip(req, deadline)
	interrupted := !stop()
	if fate == reusable && !interrupted {
		c.pool.put(cn)
		return result, false, nil
	}
	cn.close()
	return result, fate == hungUp && cn.kept && !interrupted, err
}
