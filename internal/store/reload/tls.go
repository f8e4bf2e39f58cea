package reload

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"sync"
	"time"
)

// Files name the PEM files of a TLS client. Any of them may be empty.
type Files struct {
	// Flag is the start of their flags' names, such as --kafka, for errors.
	Flag          string
	CA, Cert, Key string
}

// TLS is a client's configuration. It is safe for concurrent use.
type TLS struct {
	files Files

	mu     sync.Mutex
	texts  [3]string
	config *tls.Config
}

// Open fails if the files are unusable now.
func (f Files) Open() (*TLS, error) {
	t := &TLS{files: f}
	return t, t.refresh()
}

// Config returns the same configuration for as long as the files do not change. Do not modify it.
func (t *TLS) Config() *tls.Config {
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = t.refresh() // the last usable files stand
	return t.config
}

func (t *TLS) refresh() error {
	f := t.files
	var texts [3]string
	var errs [3]error
	for i, path := range []string{f.CA, f.Cert, f.Key} {
		if path != "" {
			texts[i], errs[i] = read(path, 8<<20)
		}
	}
	if t.config != nil && texts == t.texts {
		return nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if f.CA != "" {
		if config.RootCAs = x509.NewCertPool(); errs[0] != nil {
			return fmt.Errorf("%s-ca-file: %w", f.Flag, errs[0])
		} else if !config.RootCAs.AppendCertsFromPEM([]byte(texts[0])) {
			return fmt.Errorf("%s-ca-file: %s holds no PEM certificate", f.Flag, f.CA)
		}
	}
	if f.Cert != "" || f.Key != "" {
		pair, err := tls.X509KeyPair([]byte(texts[1]), []byte(texts[2]))
		if err = cmp.Or(errs[1], errs[2], err); err != nil {
			return fmt.Errorf("%[1]s-cert-file and %[1]s-key-file: %w", f.Flag, err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	t.texts, t.config = texts, config
	return nil
}

// Transport makes HTTP requests with the present files, through the proxy that the environment names.
type Transport struct {
	TLS *TLS

	mu      sync.Mutex
	made    *tls.Config
	current *http.Transport
}

// RoundTrip implements http.RoundTripper.
func (t *Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	t.mu.Lock()
	if config := t.TLS.Config(); config != t.made {
		// The connections of the one before close when they have been idle.
		t.made, t.current = config, &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: config, IdleConnTimeout: 30 * time.Second}
	}
	current := t.current
	t.mu.Unlock()
	return current.RoundTrip(request)
}

// CloseIdleConnections is that of http.Transport.
func (t *Transport) CloseIdleConnections() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.current != nil {
		t.current.CloseIdleConnections()
	}
}
