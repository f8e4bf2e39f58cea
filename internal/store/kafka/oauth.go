package kafka

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/sasl"
	"github.com/twmb/franz-go/pkg/sasl/oauth"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/reload"
)

// OAuthSettings say how to get tokens for OAUTHBEARER, with the client credentials grant.
type OAuthSettings struct {
	KafkaOAuthTokenURL     string `name:"kafka-oauth-token-url" help:"Token endpoint of the OAuth issuer, for OAUTHBEARER."`
	KafkaOAuthClientID     string `name:"kafka-oauth-client-id" help:"Client ID for OAUTHBEARER."`
	KafkaOAuthClientSecret string `name:"kafka-oauth-client-secret" help:"Client secret for OAUTHBEARER."`
	KafkaOAuthScope        string `name:"kafka-oauth-scope" help:"Scopes to ask the issuer for, separated by spaces."`
	KafkaOAuthAudience     string `name:"kafka-oauth-audience" help:"Audience to ask the issuer for, if it needs one."`
	KafkaOAuthExtensions   string `name:"kafka-oauth-extensions" help:"SASL extensions to send to the brokers, as name=value separated by commas."`
	KafkaOAuthCAFile       string `name:"kafka-oauth-ca-file" help:"PEM certificates to trust for the issuer, instead of the system's."`
}

// ErrIssuerRefused means that the OAuth issuer turned down our request, or we its certificate.
var ErrIssuerRefused = errors.New("the OAuth issuer gave no token")

// issuers has an *issuer for each OAuthSettings, so that a process's clients, of which some live for one request, share a token.
var issuers sync.Map

type issuer struct {
	settings OAuthSettings
	client   *http.Client

	mu               sync.Mutex
	token            string
	renewAt, expires time.Time
}

func (s OAuthSettings) bearer() (sasl.Mechanism, error) {
	if u, err := url.Parse(s.KafkaOAuthTokenURL); err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
		return nil, errors.New("OAUTHBEARER needs a --kafka-oauth-token-url such as https://login.example.com/oauth2/token")
	}
	if s.KafkaOAuthClientID == "" || s.KafkaOAuthClientSecret == "" {
		return nil, errors.New("OAUTHBEARER needs --kafka-oauth-client-id and --kafka-oauth-client-secret")
	}
	extensions := map[string]string{}
	for pair := range strings.FieldsFuncSeq(s.KafkaOAuthExtensions, func(r rune) bool { return r == ',' }) {
		name, value, found := strings.Cut(strings.TrimSpace(pair), "=")
		if !found || name == "" {
			return nil, fmt.Errorf("--kafka-oauth-extensions: %q is not of the form name=value", pair)
		}
		extensions[name] = value
	}
	trust, err := reload.Files{Flag: "--kafka-oauth", CA: s.KafkaOAuthCAFile}.Open()
	if err != nil {
		return nil, err
	}
	shared, _ := issuers.LoadOrStore(s, &issuer{settings: s, client: &http.Client{
		Timeout: loginPatience, Transport: &reload.Transport{TLS: trust},
		// A redirect could take the secret elsewhere.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}})
	return oauth.Oauth(func(ctx context.Context) (oauth.Auth, error) {
		token, err := shared.(*issuer).current(ctx)
		return oauth.Auth{Token: token, Extensions: extensions}, err
	}), nil
}

// current renews a token halfway through its life. A broker ends a session when its token expires, so the one for the
// next session must be newer, and the other half rides out an outage of the issuer.
func (i *issuer) current(ctx context.Context) (string, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if time.Now().Before(i.renewAt) {
		return i.token, nil
	}
	token, err := i.ask(ctx)
	now := time.Now()
	switch {
	case err == nil:
		if i.token, i.expires = token.AccessToken, token.Expiry; token.Expiry.IsZero() {
			i.expires = now.Add(time.Minute) // the issuer does not say
		}
		i.renewAt = now.Add(i.expires.Sub(now) / 2)
	case now.Before(i.expires):
		i.renewAt = Earlier(now.Add(loginPatience), i.expires)
	default:
		return "", err
	}
	return i.token, nil
}

// ask never quotes the body of an answer, which might echo the secret.
func (i *issuer) ask(ctx context.Context) (*oauth2.Token, error) {
	s := i.settings
	config := clientcredentials.Config{
		TokenURL: s.KafkaOAuthTokenURL, Scopes: strings.Fields(s.KafkaOAuthScope),
		ClientID:     reload.Current("HOOKFLUME_KAFKA_OAUTH_CLIENT_ID", s.KafkaOAuthClientID),
		ClientSecret: reload.Current("HOOKFLUME_KAFKA_OAUTH_CLIENT_SECRET", s.KafkaOAuthClientSecret),
	}
	if s.KafkaOAuthAudience != "" {
		config.EndpointParams = url.Values{"audience": {s.KafkaOAuthAudience}}
	}
	defer i.client.CloseIdleConnections()
	token, err := config.Token(context.WithValue(ctx, oauth2.HTTPClient, i.client))
	refused := monitor.Untrusted(err)
	if answer, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		code := answer.Response.StatusCode
		err = fmt.Errorf("it answered with status %d and the error %.40q", code, answer.ErrorCode)
		refused = code < http.StatusInternalServerError && code != http.StatusTooManyRequests && code != http.StatusRequestTimeout
	}
	switch {
	case refused:
		return nil, fmt.Errorf("%w: %w", ErrIssuerRefused, err)
	case err != nil:
		return nil, loginOutage("the OAuth issuer", err)
	}
	return token, nil
}
