package registry

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/sr"
)

// Settings say how to reach a schema registry with Confluent's API. They must be the same on ingest and fanout.
type Settings struct {
	SchemaRegistryURL      []string `name:"schema-registry-url" help:"A schema registry with Confluent's API, for Avro and Protobuf. Several URLs of one registry are tried in order. Set it on ingest and fanout."`
	SchemaRegistryUser     string   `help:"User or API key for the registry's basic login."`
	SchemaRegistryPassword string   `help:"Password or API secret for the registry's basic login."`
	SchemaRegistryToken    string   `help:"Bearer token for the registry, instead of a user and password."`
	SchemaRegistryCAFile   string   `name:"schema-registry-ca-file" help:"PEM certificates to trust for the registry, instead of the system's."`
	SchemaRegistryCertFile string   `help:"PEM client certificate for mutual TLS with the registry."`
	SchemaRegistryKeyFile  string   `help:"PEM key of that client certificate."`
}

const (
	requestTimeout = 5 * time.Second
	maxAnswer      = 8 << 20
)

func (s Settings) client(transport *http.Transport) (*sr.Client, error) {
	var urls []string
	for _, text := range s.SchemaRegistryURL {
		u, err := url.Parse(strings.TrimSpace(text))
		if err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			return nil, errors.New("--schema-registry-url must be a URL such as https://registry.example.com:8081")
		}
		urls = append(urls, u.String())
	}
	opts := []sr.ClientOpt{
		sr.URLs(urls...), sr.UserAgent("hookflume"),
		sr.HTTPClient(&http.Client{Timeout: requestTimeout, Transport: bounded{transport}}),
	}
	switch {
	case s.SchemaRegistryToken != "" && s.SchemaRegistryUser != "":
		return nil, errors.New("give --schema-registry-token or --schema-registry-user, not both")
	case s.SchemaRegistryToken != "":
		opts = append(opts, sr.BearerToken(strings.TrimSpace(s.SchemaRegistryToken)))
	case s.SchemaRegistryUser != "":
		opts = append(opts, sr.BasicAuth(s.SchemaRegistryUser, s.SchemaRegistryPassword))
	case s.SchemaRegistryPassword != "":
		return nil, errors.New("--schema-registry-password needs --schema-registry-user")
	}
	return sr.NewClient(opts...)
}

func (s Settings) transport() (*http.Transport, error) {
	secure := &tls.Config{MinVersion: tls.VersionTLS12}
	if path := s.SchemaRegistryCAFile; path != "" {
		secure.RootCAs = x509.NewCertPool()
		if pem, err := os.ReadFile(path); err != nil {
			return nil, fmt.Errorf("--schema-registry-ca-file: %w", err)
		} else if !secure.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("--schema-registry-ca-file: %s holds no PEM certificate", path)
		}
	}
	if s.SchemaRegistryCertFile+s.SchemaRegistryKeyFile != "" {
		pair, err := tls.LoadX509KeyPair(s.SchemaRegistryCertFile, s.SchemaRegistryKeyFile)
		if err != nil {
			return nil, fmt.Errorf("--schema-registry-cert-file and --schema-registry-key-file: %w", err)
		}
		secure.Certificates = append(secure.Certificates, pair)
	}
	return &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: secure, IdleConnTimeout: 30 * time.Second}, nil
}

// bounded cuts answers off at maxAnswer, since the client reads them whole.
type bounded struct{ http.RoundTripper }

func (b bounded) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := b.RoundTripper.RoundTrip(request)
	if err == nil {
		response.Body = http.MaxBytesReader(nil, response.Body, maxAnswer)
	}
	return response, err
}
