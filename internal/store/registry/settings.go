package registry

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/hookflume/hookflume/internal/store/reload"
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

func (s Settings) client(transport http.RoundTripper) (*sr.Client, error) {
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
		opts = append(opts, sr.PreReq(func(r *http.Request) error {
			r.Header.Set("Authorization", "Bearer "+strings.TrimSpace(reload.Current("HOOKFLUME_SCHEMA_REGISTRY_TOKEN", s.SchemaRegistryToken)))
			return nil
		}))
	case s.SchemaRegistryUser != "":
		opts = append(opts, sr.PreReq(func(r *http.Request) error {
			r.SetBasicAuth(reload.Current("HOOKFLUME_SCHEMA_REGISTRY_USER", s.SchemaRegistryUser),
				reload.Current("HOOKFLUME_SCHEMA_REGISTRY_PASSWORD", s.SchemaRegistryPassword))
			return nil
		}))
	case s.SchemaRegistryPassword != "":
		return nil, errors.New("--schema-registry-password needs --schema-registry-user")
	}
	return sr.NewClient(opts...)
}

func (s Settings) transport() (*reload.Transport, error) {
	secure, err := reload.Files{Flag: "--schema-registry", CA: s.SchemaRegistryCAFile, Cert: s.SchemaRegistryCertFile, Key: s.SchemaRegistryKeyFile}.Open()
	return &reload.Transport{TLS: secure}, err
}

// Check asks for a schema as a stage would, and fails unless the registry gives it or says that it has none.
func (s Settings) Check(ctx context.Context) error {
	transport, err := s.transport()
	if err != nil {
		return err
	}
	defer transport.CloseIdleConnections()
	client, err := s.client(transport)
	if err != nil {
		return err
	}
	_, err = client.SchemaByID(ctx, 1)
	if answer, ok := errors.AsType[*sr.ResponseError](err); ok {
		if answer.StatusCode == http.StatusNotFound && answer.ErrorCode != 0 {
			return nil
		}
		return fmt.Errorf("it answered with status %d", answer.StatusCode)
	}
	return err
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
