// Package pass signs and checks what lets a browser into the portal: links, the sessions that they are traded for, and
// the token in each form. Nothing is stored, so every instance of ingest honours what any other has signed.
package pass

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/store/keyring"
)

// Use is what a token is good for. One signed for one use is worthless for any other.
type Use string

// The uses.
const (
	TenantLink      Use = "tenant link"
	TenantSession   Use = "tenant session"
	OperatorLink    Use = "operator link"
	OperatorSession Use = "operator session"

	form Use = "form"
)

// The reasons to refuse a token.
var (
	ErrInvalid = errors.New("the token was not signed here for this use")
	ErrExpired = errors.New("the token has expired")
)

// Pass is what a token grants. Its holder can read it.
type Pass struct {
	// Tenant is empty in the operator's own.
	Tenant   string `json:"t,omitempty"`
	ReadOnly bool   `json:"r,omitempty"`
	// Generation is the tenant's, so that a pass ends when its tenant is erased.
	Generation int64 `json:"g,omitempty"`
	// ByOperator marks the operator's visit to a tenant.
	ByOperator bool `json:"o,omitempty"`
}

type claims struct {
	Pass
	// Expires is in Unix seconds.
	Expires int64 `json:"e"`
	// Nonce makes each session, and so its form token, its own.
	Nonce string `json:"n"`
}

// Signer is safe for concurrent use.
type Signer struct{ key []byte }

// NewSigner depends on both keys, so that changing either ends every link and session.
func NewSigner(keys *keyring.Keyring, adminKey string) Signer {
	mac := hmac.New(sha256.New, keys.Derive("portal"))
	mac.Write([]byte(strings.TrimSpace(adminKey)))
	return Signer{mac.Sum(nil)}
}

// Sign returns a token that is safe in a URL and in a cookie.
func (s Signer) Sign(use Use, p Pass, expires time.Time) string {
	text, _ := json.Marshal(claims{p, expires.Unix(), rand.Text()[:16]}) // strings, numbers and booleans cannot fail
	body := base64.RawURLEncoding.EncodeToString(text)
	return body + "." + s.signature(use, body)
}

// Check returns what the token grants, or ErrInvalid or ErrExpired.
func (s Signer) Check(use Use, token string, now time.Time) (Pass, error) {
	body, signature, _ := strings.Cut(token, ".")
	if !hmac.Equal([]byte(signature), []byte(s.signature(use, body))) {
		return Pass{}, ErrInvalid
	}
	var c claims
	if text, err := base64.RawURLEncoding.DecodeString(body); err != nil || json.Unmarshal(text, &c) != nil {
		return Pass{}, ErrInvalid
	}
	if now.Unix() >= c.Expires {
		return Pass{}, ErrExpired
	}
	return c.Pass, nil
}

// FormToken is what the forms of a session must send back. Another site cannot know it, and a page left open from
// another tenant's session does not have it.
func (s Signer) FormToken(session string) string { return s.signature(form, session) }

func (s Signer) signature(use Use, body string) string {
	mac := hmac.New(sha256.New, s.key)
	mac.Write([]byte(string(use) + "\n" + body))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}
