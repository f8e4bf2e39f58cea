package egress

import (
	"bytes"
	"context"
	"crypto/tls"
	"net/http"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// Send is Post to an endpoint, with its TLS settings and its login, which it adds to header.
//
// With OAuth2, a 401 gets one new token and one more request, all within the time-out.
func (c *Client) Send(ctx context.Context, to *endpoint.Credentials, header http.Header, body []byte, timeout time.Duration) Result {
	began := time.Now()
	identity, err := c.identity(to.TLS)
	if err != nil {
		return failed(ctx, err, timeout)
	}
	post := func(login string) Result {
		if login != "" {
			header[to.Auth.HeaderName()] = []string{login}
		}
		result := c.post(ctx, to.URL, identity, header, body, began.Add(timeout), timeout)
		result.hide(login, to.Auth.Secret)
		return result
	}
	if to.Auth.Type != endpoint.OAuth2Auth {
		return post(to.Auth.HeaderValue())
	}

	source, refused := c.tokenSource(to.Auth, identity), ""
	var first *Result
	for {
		asked := time.Now()
		token, err := source.token(ctx, began.Add(timeout), refused)
		if err != nil {
			return Result{ErrorKind: KindOAuth2, Error: oneShortLine("getting an OAuth2 token: "+err.Error(), ""), Duration: time.Since(asked), Unanswered: first}
		}
		result := post("Bearer " + token)
		if first != nil {
			result.Unanswered = first
			return result
		}
		if result.StatusCode != http.StatusUnauthorized {
			return result
		}
		first, refused = &result, token
	}
}

// hide takes a login out of a response that echoes it, because responses are kept in history.
func (r *Result) hide(login, secret string) {
	const tooShortToTell = 4
	_, credential, _ := strings.Cut(login, " ")
	for _, text := range [...]string{credential, secret} {
		if len(text) < tooShortToTell || len(r.Body) == 0 {
			continue
		}
		// The body may have been cut in the middle of it.
		for n := min(len(text)-1, len(r.Body)); len(r.Body) == keptBodyBytes && n >= tooShortToTell; n-- {
			r.Body, _ = bytes.CutSuffix(r.Body, []byte(text[:n]))
		}
		r.Body = bytes.ReplaceAll(r.Body, []byte(text), []byte("***"))
	}
}

// tokenKey is all that decides which token a request gets.
type tokenKey struct {
	auth     endpoint.Auth
	identity *tls.Config
}
