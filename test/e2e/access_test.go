package e2e_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	oauthmanage "github.com/go-oauth2/oauth2/v4/manage"
	"github.com/go-oauth2/oauth2/v4/models"
	oauthserver "github.com/go-oauth2/oauth2/v4/server"
	oauthstore "github.com/go-oauth2/oauth2/v4/store"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

func TestReceiversWithLogins(t *testing.T) {
	t.Parallel()
	start(t, daemon.Variables{"HOOKFLUME_RETRY_TIERS": "200ms,1s"}).share(t, map[string]func(*testing.T, *tenant){
		"static logins":  staticLoginsAreSentAndNeverShown,
		"encoded echoes": encodedEchoesOfALoginAreNotKept,
		"moving":         secretsDoNotFollowAURLToAnotherHost,
		"bad settings":   badLoginsAreRefused,
		"oauth2":         oneTokenServesAllAndIsReplaced,
		"renewal":        aTokenIsRenewedBeforeItExpires,
		"issuer down":    anIssuersOutageIsRetried,
		"mutual TLS":     aPrivateAuthorityIsForOneEndpoint,
	})
}

const loginSecret = "s3cr3t-of-the-receiver"

func (h *hook) shown() string {
	var text json.RawMessage
	h.owner.call("GET /webhooks/"+h.ID, nil, &text)
	return string(text)
}

func staticLoginsAreSentAndNeverShown(t *testing.T, c *tenant) {
	echo := func(w http.ResponseWriter, r request) {
		fmt.Fprint(w, r.header.Get("Authorization"), r.header.Get("X-Api-Key"))
	}
	want := map[*hook][2]string{}
	for auth, sent := range map[string][2]string{
		`{"type": "bearer", "token": " ` + loginSecret + `\n"}`:                   {"Authorization", "Bearer " + loginSecret},
		`{"type": "basic", "user": "ann", "password": "` + loginSecret + `"}`:     {"Authorization", "Basic YW5uOnMzY3IzdC1vZi10aGUtcmVjZWl2ZXI="},
		`{"type": "header", "name": "x-api-key", "value": "` + loginSecret + `"}`: {"X-Api-Key", loginSecret},
	} {
		want[c.listen(settings{Auth: []byte(auth)}, echo)] = sent
	}
	c.publish("evt")
	for h, sent := range want {
		for _, r := range append(h.await(1), h.firstPing()) {
			inOrder(t, sent[0], r.header.Values(sent[0]), sent[1])
		}
		stored := c.awaitAttempts(h.awaitDeliveries("delivered", 1)[0], 1)[0].ResponseBody
		if shown := h.shown(); strings.Contains(shown, loginSecret) || !strings.Contains(shown, `"auth":{"type"`) || !strings.HasSuffix(stored, "***") {
			t.Errorf("history has %q, and the API shows %s", stored, shown)
		}
	}
}

func encodedEchoesOfALoginAreNotKept(t *testing.T, c *tenant) {
	echo := func(w http.ResponseWriter, r request) {
		fmt.Fprint(w, strings.NewReplacer("/", `\/`, "=", `\u003d`).Replace(r.header.Get("Authorization")))
	}
	auth := []byte(`{"type": "bearer", "token": "firstHalf0/secondHalf="}`)
	escaping, compressing := c.listen(settings{Auth: auth}, echo), c.listen(settings{Auth: auth, Headers: map[string]string{"accept-encoding": "gzip"}}, echo)
	c.publish("evt")
	for h, want := range map[*hook]string{escaping: `Bearer ***\/***\u003d`, compressing: ""} {
		equal(t, "the response in history", c.awaitAttempts(h.awaitDeliveries("delivered", 1)[0], 1)[0].ResponseBody, want)
	}
}

func secretsDoNotFollowAURLToAnotherHost(t *testing.T, c *tenant) {
	h, elsewhere := c.listen(settings{Auth: []byte(`{"type": "bearer", "token": "` + loginSecret + `"}`)}, accept), newReceiver(t, accept)
	route, moved := "PATCH /webhooks/"+h.ID, fmt.Sprintf(`{"url": %q`, elsewhere.server.URL)
	c.refused(route, moved+`}`, http.StatusBadRequest, "auth must be given again")
	c.refused(route, moved+`, "auth": {"type": "bearer"}}`, http.StatusBadRequest, "auth must be given again")
	equal(t, "connections to the other host", elsewhere.connections.Load(), 0)

	h.patch(fmt.Sprintf(`{"url": "%s/other", "auth": {"type": "bearer"}}`, h.server.URL))
	c.publish("kept")
	equal(t, "the login on the same host", h.awaitEvent("kept").header.Get("Authorization"), "Bearer "+loginSecret)
	h.patch(moved + `, "auth": null}`)
	equal(t, "the login on the other host", elsewhere.firstPing().header.Get("Authorization"), "")

	o := newIssuer(t, time.Hour)
	h.patch(`{"auth": ` + string(o.auth()) + `}`)
	c.refused(route, fmt.Sprintf(`{"auth": {"type": "oauth2", "client_id": "hooks", "token_url": %q}}`, h.server.URL), http.StatusBadRequest, "client_secret")
}

func badLoginsAreRefused(t *testing.T, c *tenant) {
	h := c.listen(settings{Headers: map[string]string{"X-Key": "1"}}, accept)
	mine, others := newAuthority(t), newAuthority(t)
	for body, cause := range map[string]string{
		`"auth": {"type": "digest"}`:                                         "type",
		`"auth": {"type": "bearer"}`:                                         "needs token",
		`"auth": {"type": "bearer", "password": "x"}`:                        "password does not belong",
		`"auth": {"type": "bearer", "token": "a\r\nX: b"}`:                   "line break",
		`"auth": {"type": "basic", "user": "a:b"}`:                           "colon",
		`"auth": {"type": "header", "name": "Content-Length", "value": "1"}`: "cannot be set",
		`"auth": {"type": "header", "name": "x-key", "value": "1"}`:          "headers has too",
		`"auth": {"type": "oauth2", "client_id": "a", "client_secret": "b"}`: "needs token_url",
		// The guard refuses this by its scheme, and connects to nothing.
		`"auth": {"type": "oauth2", "client_id": "a", "client_secret": "b", "token_url": "ftp://127.0.0.1/"}`: "token_url",
		`"tls": {"ca": "rubbish"}`:                                                         "ca must be PEM",
		fmt.Sprintf(`"tls": {"ca": %q}`, mine.CA+mine.Key):                                 "holds a private key",
		fmt.Sprintf(`"tls": {"client_cert": %q}`, mine.Cert):                               "together",
		fmt.Sprintf(`"tls": {"client_cert": %q, "client_key": %q}`, mine.Cert, others.Key): "does not match",
	} {
		c.refused("PATCH /webhooks/"+h.ID, "{"+body+"}", http.StatusBadRequest, cause)
	}
}

// issuer is go-oauth2's server, with one client.
type issuer struct {
	url     string
	server  *oauthserver.Server
	manager *oauthmanage.Manager
	issued  atomic.Int64
	down    atomic.Bool
}

func newIssuer(t *testing.T, life time.Duration) *issuer {
	o, clients := &issuer{manager: oauthmanage.NewDefaultManager()}, oauthstore.NewClientStore()
	must(t, clients.Set("hooks", &models.Client{ID: "hooks", Secret: loginSecret}))
	o.manager.MustTokenStorage(oauthstore.NewMemoryTokenStore())
	o.manager.MapClientStorage(clients)
	o.manager.SetClientTokenCfg(&oauthmanage.Config{AccessTokenExp: life})
	o.server = oauthserver.NewDefaultServer(o.manager)
	listener := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if o.down.Load() {
			http.Error(w, loginSecret, http.StatusBadGateway)
		} else if o.server.HandleTokenRequest(w, r) == nil {
			o.issued.Add(1)
		}
	}))
	t.Cleanup(listener.Close)
	o.url = listener.URL
	return o
}

func (o *issuer) auth() []byte {
	return fmt.Appendf(nil, `{"type": "oauth2", "token_url": %q, "client_id": "hooks", "client_secret": %q, "scopes": ["a", "b"]}`, o.url, loginSecret)
}

func (o *issuer) guard(w http.ResponseWriter, r request) {
	if token, err := o.server.ValidationBearerToken(&http.Request{Header: r.header}); err != nil || token.GetScope() != "a b" {
		w.WriteHeader(http.StatusUnauthorized)
	}
}

func (o *issuer) revoke(t *testing.T, r request) {
	must(t, o.manager.RemoveAccessToken(t.Context(), strings.TrimPrefix(r.header.Get("Authorization"), "Bearer ")))
}

func oneTokenServesAllAndIsReplaced(t *testing.T, c *tenant) {
	o := newIssuer(t, time.Hour)
	h := c.listen(settings{Auth: o.auth()}, o.guard)
	c.publish(numbered("evt", 50)...)
	h.awaitDeliveries("delivered", 50)
	equal(t, "tokens, for the ping and for the deliverer", o.issued.Load(), 2)

	o.revoke(t, h.requests()[0])
	c.publish("late")
	late := h.awaitDeliveries("delivered", 51)[0]
	inOrder(t, "attempts", each(c.awaitAttempts(late, 2), attempt.String), "1 200 delivered", "1 401 retry http_status")
	equal(t, "tokens", o.issued.Load(), 3)

	never := c.listen(settings{Auth: o.auth(), Events: []string{"other"}}, always(http.StatusUnauthorized))
	c.call("POST /events", `{"id": "refused", "type": "other", "data": 1}`, nil)
	never.awaitDeliveries("exhausted", 1)
	inOrder(t, "requests to a receiver that takes no token", never.log(), "refused/1", "refused/1")
}

func aTokenIsRenewedBeforeItExpires(t *testing.T, c *tenant) {
	o := newIssuer(t, 4*time.Second)
	h, tokens := c.listen(settings{Auth: o.auth()}, accept), map[string]time.Time{}
	for n := 0; len(tokens) < 2; n++ {
		id := fmt.Sprint("evt", n)
		c.publish(id)
		r := h.awaitEvent(id)
		if _, known := tokens[r.header.Get("Authorization")]; !known {
			tokens[r.header.Get("Authorization")] = r.at
		}
		if n > 1000 {
			t.Fatal("the token was never renewed, since this receiver refuses none")
		}
	}
	equal(t, "tokens, one of them for the ping", o.issued.Load(), 3)
}

func anIssuersOutageIsRetried(t *testing.T, c *tenant) {
	o := newIssuer(t, time.Hour)
	h, other := c.listen(settings{Auth: o.auth()}, o.guard), c.listen(settings{}, accept)
	o.down.Store(true)
	c.publish("evt")
	other.await(1)
	failed := h.awaitRetry()
	o.down.Store(false)
	if !strings.Contains(failed.LastError, "the issuer answered 502") || strings.Contains(failed.LastError, loginSecret) {
		t.Errorf("the error is %q", failed.LastError)
	}
	attempts := c.awaitAttempts(h.awaitDeliveries("delivered", 1)[0], 2)
	equal(t, "the first attempt", attempts[len(attempts)-1].String(), "1 0 retry oauth2")
}

func newAuthority(t *testing.T) servers.Certificates {
	certificates, err := servers.LoopbackCertificates()
	must(t, err)
	return certificates
}

func aPrivateAuthorityIsForOneEndpoint(t *testing.T, c *tenant) {
	own, dir := newAuthority(t), t.TempDir()
	for name, text := range map[string]string{"ca.pem": own.CA, "server.pem": own.Cert, "server.key": own.Key} {
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	address, log := runServer(t, "mutual.conf", []string{"nginx", "-p", ".", "-e", "stderr", "-c"}, "CERTIFICATES", dir)
	url, all := "https://"+address+"/", []string{"*"}
	h := c.listen(settings{URL: url, TLS: fmt.Appendf(nil, `{"ca": %q, "client_cert": %q, "client_key": %q}`, own.CA, own.Cert, own.Key)}, accept)
	c.publish("evt")
	testenv.Eventually(t, "nginx to log the client", func() bool {
		seen, _ := os.ReadFile(log) // it may not be there yet
		return strings.Contains(string(seen), "evt:CN=localhost")
	})
	if shown := h.shown(); strings.Contains(shown, "PRIVATE") || !strings.Contains(shown, `"client_cert_expires_at":"`) {
		t.Errorf("the API shows %s", shown)
	}

	// Ingest still has the ping's connection and session, which these must not get.
	stranger := c.tenant(t, "stranger")
	stranger.refused("POST /webhooks", settings{URL: url, Events: all}, http.StatusBadRequest, "certificate")
	stranger.refused("POST /webhooks", settings{URL: url, Events: all, TLS: fmt.Appendf(nil, `{"ca": %q}`, own.CA)}, http.StatusBadRequest, "answered 400")
	c.refused("PATCH /webhooks/"+h.ID, `{"url": "https://127.0.0.1:1/"}`, http.StatusBadRequest, "tls must be given again")
}
