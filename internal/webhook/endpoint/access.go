package endpoint

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
)

// The types of Auth.
const (
	BearerAuth = "bearer"
	BasicAuth  = "basic"
	HeaderAuth = "header"
	OAuth2Auth = "oauth2"
)

// Auth is how a request logs in to its receiver. The zero value is no login. Its JSON is its stored form.
type Auth struct {
	Type string `json:"type"`
	// Name is the user, the header or the client's ID, and Secret is the token, password, value or client's secret.
	Name   string `json:"name,omitempty"`
	Secret string `json:"secret"`

	TokenURL string `json:"token_url,omitempty"`
	// Scopes are separated by spaces.
	Scopes   string `json:"scopes,omitempty"`
	Audience string `json:"audience,omitempty"`
}

// Fields gives the names under which users know the Name and the Secret of its type.
func (a Auth) Fields() (name, secret string) {
	switch a.Type {
	case BasicAuth:
		return "user", "password"
	case HeaderAuth:
		return "name", "value"
	case OAuth2Auth:
		return "client_id", "client_secret"
	default:
		return "", "token"
	}
}

// HeaderName is the header that carries it.
func (a Auth) HeaderName() string {
	if a.Type == HeaderAuth {
		return a.Name
	}
	return "Authorization"
}

// HeaderValue is for every type but OAuth2, whose token has to be fetched.
func (a Auth) HeaderValue() string {
	switch a.Type {
	case BearerAuth:
		return "Bearer " + a.Secret
	case BasicAuth:
		return "Basic " + base64.StdEncoding.EncodeToString([]byte(a.Name+":"+a.Secret))
	default:
		return a.Secret
	}
}

const maxAuthText = 8 << 10

// Check never quotes a value. Whether the token URL is safe is for the guard to say.
func (a Auth) Check() error {
	if a == (Auth{}) {
		return nil
	}
	name, secret := a.Fields()
	switch {
	case a.Type != BearerAuth && a.Type != BasicAuth && a.Type != HeaderAuth && a.Type != OAuth2Auth:
		return errors.New("type must be bearer, basic, header or oauth2")
	case name != "" && a.Name == "":
		return fmt.Errorf("type %s needs %s", a.Type, name)
	case a.Secret == "" && a.Type != BasicAuth:
		return fmt.Errorf("type %s needs %s", a.Type, secret)
	case a.Type == OAuth2Auth && a.TokenURL == "":
		return errors.New("type oauth2 needs token_url")
	case a.Type == BasicAuth && strings.Contains(a.Name, ":"):
		return errors.New("user cannot contain a colon")
	case a.Type == HeaderAuth && (!httpguts.ValidHeaderFieldName(a.Name) || strings.EqualFold(a.Name, "User-Agent")):
		return errors.New("name must be the name of a header, such as X-Api-Key")
	}
	for _, field := range [][2]string{{name, a.Name}, {secret, a.Secret}, {"scopes", a.Scopes}, {"audience", a.Audience}} {
		if len(field[1]) > maxAuthText || !httpguts.ValidHeaderFieldValue(field[1]) {
			return fmt.Errorf("%s must be at most 8 KiB, with no line break or other control character", field[0])
		}
	}
	return nil
}

// TLS is an endpoint's own authority and client certificate, as PEM. Its JSON is its stored form.
type TLS struct {
	CA         string `json:"ca,omitempty"`
	ClientCert string `json:"client_cert,omitempty"`
	ClientKey  string `json:"client_key,omitempty"`
}

const maxPEM = 64 << 10

// Certificates is a TLS that has been read.
type Certificates struct {
	Authorities []*x509.Certificate
	// Client is nil if there is none.
	Client *tls.Certificate
}

// Parse says what is wrong with which text, and quotes none.
func (t TLS) Parse() (c Certificates, err error) {
	if max(len(t.CA), len(t.ClientCert), len(t.ClientKey)) > maxPEM {
		return c, errors.New("ca, client_cert and client_key can each be at most 64 KiB")
	}
	if c.Authorities, err = parseCertificates("ca", t.CA); err != nil {
		return c, err
	}
	if _, err = parseCertificates("client_cert", t.ClientCert); err != nil {
		return c, err
	}
	switch {
	case t.ClientCert == "" && t.ClientKey == "":
		return c, nil
	case t.ClientCert == "" || t.ClientKey == "":
		return c, errors.New("client_cert and client_key must be given together")
	case strings.Contains(t.ClientKey, "ENCRYPTED"):
		return c, errors.New("client_key is protected by a passphrase; remove that with `openssl pkey`")
	case !strings.Contains(t.ClientKey, "PRIVATE KEY-----"):
		return c, errors.New("client_key must be PEM text that begins with -----BEGIN PRIVATE KEY-----")
	}
	pair, err := tls.X509KeyPair([]byte(t.ClientCert), []byte(t.ClientKey))
	if err != nil {
		return c, fmt.Errorf("client_key cannot be used with client_cert: %s", strings.TrimPrefix(err.Error(), "tls: "))
	}
	c.Client = &pair
	return c, nil
}

// parseCertificates refuses a key among them, since these texts are shown again.
func parseCertificates(field, text string) (all []*x509.Certificate, err error) {
	if strings.Contains(text, "PRIVATE KEY") {
		return nil, fmt.Errorf("%s holds a private key; give only certificates there", field)
	}
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("block %d of %s is not a certificate: %w", len(all)+1, field, err)
		}
		all = append(all, certificate)
	}
	if text != "" && (len(all) == 0 || len(all) != strings.Count(text, "-----BEGIN ")) {
		return nil, fmt.Errorf("%s must be PEM text with its line breaks, from -----BEGIN CERTIFICATE----- to -----END CERTIFICATE-----", field)
	}
	return all, nil
}

// Expiries returns when the first of the authorities expires, and when the client's certificate does.
func (c Certificates) Expiries() (authority, client time.Time) {
	for i, ca := range c.Authorities {
		if i == 0 || ca.NotAfter.Before(authority) {
			authority = ca.NotAfter
		}
	}
	if c.Client != nil {
		client = c.Client.Leaf.NotAfter
	}
	return authority, client
}

// SameHost reports whether two URLs have one scheme, host and port, so that what may be sent to one may go to the other.
func SameHost(a, b string) bool {
	first, errA := url.Parse(a)
	second, errB := url.Parse(b)
	return errA == nil && errB == nil && first.Scheme == second.Scheme && lowerASCII(first.Host) == lowerASCII(second.Host)
}

// lowerASCII leaves other letters alone: σ and ς differ only in case, but are different names to DNS.
func lowerASCII(text string) string {
	return strings.Map(func(r rune) rune {
		if r >= 'A' && r <= 'Z' {
			return r - 'A' + 'a'
		}
		return r
	}, text)
}

// Batch is how an endpoint's deliveries share requests. The zero value is no sharing.
type Batch struct {
	MaxEvents int
	MaxWait   time.Duration
}

// MaxBatchBytes bounds the payloads of one batch, unless it has a single member.
const MaxBatchBytes = 1 << 20
