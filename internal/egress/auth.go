package egress

import (
	"bytes"
	"context"
	"crypto/tls"
	"net/http"
	"strings"
	"time"
	"unicode"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

// Send makes one attempt, which has timeout in all, with the endpoint's TLS settings and login. Every failure is described
// by the Result.
//
// If the receiver closes a kept-alive connection in place of answering, the request is sent once more, on a new one.
// Header names go out as they are spelled. Credentials in the URL become basic authentication, unless the request has an
// Authorization.
//
// With OAuth2, a 401 gets one new token and one more request, all within the time-out.
func (c *Client) Send(ctx context.Context, to *endpoint.Credentials, signed *profile.Request, timeout time.Duration) Result {
	began := time.Now()
	identity, err := c.identity(to.TLS)
	if err != nil {
		return failed(ctx, err, timeout)
	}
	post := func(login string, start time.Time) Result {
		req := request{Request: signed, identity: identity}
		if login != "" {
			req.login = profile.Field{Name: to.Auth.HeaderName(), Value: login}
		}
		result := c.post(ctx, to.URL, &req, start, began.Add(timeout), timeout)
		result.hide(login, to.Auth.Secret, signed.Header)
		return result
	}
	if to.Auth.Type != endpoint.OAuth2Auth {
		return post(to.Auth.HeaderValue(), began)
	}

	source, refused := c.tokenSource(to.Auth, identity), ""
	var first *Result
	for {
		asked := time.Now()
		token, err := source.token(ctx, began.Add(timeout), refused)
		if err != nil {
			return Result{ErrorKind: KindOAuth2, Error: oneShortLine("getting an OAuth2 token: "+err.Error(), ""), Duration: time.Since(asked), Unanswered: first}
		}
		result := post("Bearer "+token, time.Now())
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
func (r *Result) hide(login, secret string, sent []profile.Field) {
	const tooShortToTell, telling = 4, 8
	if login == "" || len(r.Body) == 0 {
		return
	}
	for _, f := range sent {
		if strings.EqualFold(f.Name, "Accept-Encoding") {
			r.Body = nil // it may be compressed, and then cannot be searched
			return
		}
	}
	_, credential, _ := strings.Cut(login, " ")
	texts := []string{credential, secret}
	// However an echo escapes the punctuation, the letters and digits between it stay as they are.
	for piece := range strings.FieldsFuncSeq(credential+" "+secret, func(c rune) bool { return !unicode.IsLetter(c) && !unicode.IsDigit(c) }) {
		if len(piece) >= telling {
			texts = append(texts, piece)
		}
	}
	// The body may have been cut in the middle of one.
	for _, text := range texts {
		for n := min(len(text)-1, len(r.Body)); len(r.Body) == keptBodyBytes && n >= tooShortToTell; n-- {
			r.Body, _ = bytes.CutSuffix(r.Body, []byte(text[:n]))
		}
	}
	for _, text := range texts {
		if len(text) >= tooShortToTell {
			r.Body = bytes.ReplaceAll(r.Body, []byte(text), []byte("***"))
		}
	}
}

// tokenKey is all that decides which token a request gets.
type tokenKey struct {
	auth     endpoint.Auth
	identity *tls.Config
}
