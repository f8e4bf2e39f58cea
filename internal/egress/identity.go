package egress

import (
	"crypto/tls"
	"crypto/x509"
	"sync"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// maxCached bounds each of a client's caches. What falls out is made again when it is next needed.
const maxCached = 10_000

// cache keeps what was made from endpoints' settings.
type cache[K comparable, V any] struct {
	mu     sync.Mutex
	values map[K]V
}

func (c *cache[K, V]) get(key K, build func() V) V {
	c.mu.Lock()
	defer c.mu.Unlock()
	value, found := c.values[key]
	if found {
		return value
	}
	if c.values == nil {
		c.values = map[K]V{}
	}
	for other := range c.values {
		if len(c.values) < maxCached {
			break
		}
		delete(c.values, other)
	}
	c.values[key] = build()
	return c.values[key]
}

// identity returns the configuration for an endpoint's own TLS settings, or nil if it has none. It is part of an origin
// and has its own sessions, so neither a connection nor a session is ever used under other settings.
func (c *Client) identity(own endpoint.TLS) (*tls.Config, error) {
	if own == (endpoint.TLS{}) {
		return nil, nil
	}
	return c.identities.get(own, func() func() (*tls.Config, error) {
		return sync.OnceValues(func() (*tls.Config, error) { return c.newIdentity(own) })
	})()
}

func (c *Client) newIdentity(own endpoint.TLS) (*tls.Config, error) {
	certificates, err := own.Parse()
	if err != nil {
		return nil, &failure{kind: KindTLS, step: "reading the endpoint's tls settings", err: err}
	}
	config := c.tls.Clone()
	config.ClientSessionCache = tls.NewLRUClientSessionCache(16)
	if len(certificates.Authorities) > 0 {
		if config.RootCAs == nil {
			config.RootCAs = systemRoots()
		} else {
			config.RootCAs = config.RootCAs.Clone()
		}
		for _, authority := range certificates.Authorities {
			config.RootCAs.AddCert(authority)
		}
	}
	if certificates.Client != nil {
		// Always offering it gets a clearer refusal than leaving it out when the receiver names other authorities.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return certificates.Client, nil }
	}
	return config, nil
}

// systemRoots returns a copy.
func systemRoots() *x509.CertPool {
	if roots, err := x509.SystemCertPool(); err == nil {
		return roots
	}
	return x509.NewCertPool()
}
