package egress

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

const (
	fetchTimeout = 10 * time.Second
	// failureLife is how long a failure answers for the issuer, which is spared a request for each delivery.
	failureLife = time.Second
	// A token that names no expiry is used for defaultTokenLife.
	defaultTokenLife = time.Hour
	maxTokenBytes    = 16 << 10
)

// tokenSource keeps one token, and fetches the next once however many requests wait for it.
type tokenSource struct {
	// open ends with the client, and any fetch with it.
	open  context.Context
	fetch func(context.Context) (*oauth2.Token, error)

	mu                 sync.Mutex
	current            string
	renewAt, expiresAt time.Time
	// fetching is closed when the fetch in progress ends, and is nil if there is none.
	fetching chan struct{}
	failure  error
	failedAt time.Time
}

func (c *Client) tokenSource(auth endpoint.Auth, identity *tls.Config) *tokenSource {
	return c.tokens.get(tokenKey{auth, identity}, func() *tokenSource {
		config := &clientcredentials.Config{ClientID: auth.Name, ClientSecret: auth.Secret, TokenURL: auth.TokenURL, Scopes: strings.Fields(auth.Scopes)}
		if auth.Audience != "" {
			config.EndpointParams = url.Values{"audience": {auth.Audience}}
		}
		client := c.issuerClient(auth.TokenURL, identity)
		return &tokenSource{open: c.pool.open, fetch: func(ctx context.Context) (*oauth2.Token, error) {
			return config.Token(context.WithValue(ctx, oauth2.HTTPClient, client))
		}}
	})
}

// issuerClient connects as a delivery does, through the guard and any proxy, and only ever to the token URL's host.
func (c *Client) issuerClient(tokenURL string, identity *tls.Config) *http.Client {
	connect := func(ctx context.Context, _, _ string) (net.Conn, error) {
		t, err := parseTarget(tokenURL)
		if err != nil {
			return nil, err
		}
		t.identity = identity
		ctx, cancel := context.WithTimeout(ctx, fetchTimeout) // the transport lets a dial outlive its request
		defer cancel()
		cn, err := c.connect(ctx, t.origin, &dial{})
		if err != nil {
			return nil, err
		}
		return cn.stream, nil
	}
	return &http.Client{
		Transport:     &http.Transport{DialContext: connect, DialTLSContext: connect, DisableKeepAlives: true, MaxResponseHeaderBytes: maxHeadBytes},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// token returns one that is not the refused one, unless the issuer gives that again.
func (s *tokenSource) token(ctx context.Context, deadline time.Time, refused string) (string, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	if s.current == refused || now.After(s.expiresAt) {
		s.current = ""
	}
	if (s.current == "" || now.After(s.renewAt)) && s.fetching == nil && now.Sub(s.failedAt) > failureLife {
		s.fetching = make(chan struct{})
		go s.renew()
	}
	if fetching := s.fetching; s.current == "" && fetching != nil {
		s.mu.Unlock()
		ctx, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		select {
		case <-fetching:
		case <-ctx.Done():
		}
		s.mu.Lock()
		if ctx.Err() != nil {
			return "", errIssuerSlow
		}
		if s.current == "" && s.failure == nil {
			return "", errors.New("the receiver has refused the newest token")
		}
	}
	if s.current == "" {
		return "", s.failure
	}
	return s.current, nil
}

var errIssuerSlow = errors.New("the issuer did not answer in time")

func (s *tokenSource) renew() {
	ctx, cancel := context.WithTimeout(s.open, fetchTimeout)
	defer cancel()
	asked := time.Now()
	token, err := s.fetch(ctx)
	if err == nil && (len(token.AccessToken) > maxTokenBytes || !httpguts.ValidHeaderFieldValue(token.AccessToken)) {
		err = errors.New("unusable token")
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.fetching)
	if s.fetching = nil; err != nil {
		s.failure, s.failedAt = describeFetch(err), time.Now()
		return
	}
	life := defaultTokenLife
	if !token.Expiry.IsZero() {
		life = max(time.Until(token.Expiry), time.Second)
	}
	s.current, s.renewAt, s.expiresAt, s.failure, s.failedAt = token.AccessToken, asked.Add(life*3/4), asked.Add(life), nil, time.Time{}
}

var plainErrorCode = regexp.MustCompile(`^[a-z_]{1,40}$`)

// describeFetch quotes neither the URL nor the issuer's answer, which may hold the credentials.
func describeFetch(err error) error {
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		text := "the issuer answered " + statusLine(refusal.Response.StatusCode)
		if plainErrorCode.MatchString(refusal.ErrorCode) {
			text += " (" + refusal.ErrorCode + ")"
		}
		return errors.New(text)
	}
	if f, ok := errors.AsType[*failure](err); ok {
		return f
	}
	request, failedToSend := errors.AsType[*url.Error](err)
	switch {
	case isTimeout(err):
		return errIssuerSlow
	case failedToSend && errors.Is(err, ErrUnsafeURL):
		return request.Err
	case failedToSend:
		return errors.New("the connection to the issuer failed")
	default:
		return fmt.Errorf("the issuer's answer has no access_token of at most %d KiB", maxTokenBytes>>10)
	}
}
