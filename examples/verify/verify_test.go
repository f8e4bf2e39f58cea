package verify_test

import (
	"bytes"
	"cmp"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/examples/verify/verifytest"
	"github.com/hookflume/hookflume/internal/egress"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const brand = "AcmeCloud"

func TestVerifiersJudgeRealRequests(t *testing.T) {
	specs := map[string]profile.Spec{"ed25519": {Base: "standard", Signature: "ed25519"}}
	for _, name := range profile.BuiltinNames() {
		specs[name] = profile.Spec{Base: name, Brand: brand}
	}
	for _, language := range verifytest.Languages() {
		t.Run(language, func(t *testing.T) {
			t.Parallel()
			verifier := verifytest.New(t, language)
			for layout, spec := range specs {
				t.Run(layout, func(t *testing.T) { checkLayout(t, verifier, layout, spec) })
			}
		})
	}
}

func checkLayout(t *testing.T, verifier verifytest.Verifier, layout string, spec profile.Spec) {
	p, err := profile.Derive("acme", spec)
	if err != nil {
		t.Fatal(err)
	}
	now, secret := time.Now(), p.NewSecret()
	secrets := profile.Secrets{Current: secret}
	rotating := profile.Secrets{Current: p.NewSecret(), Previous: secret, PreviousUntil: now.Add(time.Hour)}
	genuine := send(t, p, secrets, now)

	for _, c := range []struct {
		name    string
		request []byte
		want    bool
	}{
		{"genuine", genuine, true},
		{"during a rotation", send(t, p, rotating, now), true},
		{"tampered", bytes.Replace(genuine, []byte("9007199254740993"), []byte("9007199254740992"), 1), false},
		{"stale", send(t, p, secrets, now.Add(-6*time.Minute)), false},
		{"unsigned", []byte("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nnull"), false},
	} {
		if got := verifier.Accepts(t, layout, brand, cmp.Or(p.PublicKey(secret), secret), c.request); got != c.want {
			t.Errorf("%s: accepted = %v, want %v\n%s", c.name, got, c.want, c.request)
		}
	}
}

// send posts one delivery to a loopback receiver and returns what arrived.
func send(t *testing.T, p *profile.Profile, secrets profile.Secrets, now time.Time) []byte {
	t.Helper()
	captured := make(chan []byte, 1)
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		request, err := verifytest.Capture(r)
		if err != nil {
			t.Error(err)
		}
		captured <- request
	}))
	defer server.Close()
	client, err := egress.New(egress.Settings{AllowHosts: []string{"127.0.0.1"}})
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()

	var signed profile.Request
	err = p.Signer(secrets, nil).Sign(&signed, &profile.Message{
		DeliveryID: uuid.New(), EventID: "evt_1", EventType: "upload.completed", EventTime: now, Attempt: 1,
		Data: []byte("{\"z\":1,\r\n\r\n\"a\":9007199254740993,\"f\":1.10,\"h\":\"<&> é 🎣 \u2028 \\ud83c \\\"\"}"),
	}, now)
	if err != nil {
		t.Fatal(err)
	}
	if result := client.Send(t.Context(), &endpoint.Credentials{URL: server.URL}, &signed, p.Timeout); result.ErrorKind != "" {
		t.Fatal(result.Error)
	}
	return <-captured
}

func TestThePageForReceiversShowsTheTestedCode(t *testing.T) {
	page, err := os.ReadFile("../../docs/receivers.md")
	if err != nil {
		t.Fatal(err)
	}
	for fence, file := range map[string]string{"go": "go/verify.go", "js": "node/verify.mjs", "python": "python/verify.py"} {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		block := regexp.MustCompile("(?s)```" + fence + "\n(.+?)```").FindSubmatch(page)
		if block == nil || !bytes.Contains(source, block[1]) {
			t.Errorf("the %s block of docs/receivers.md is not an excerpt of %s", fence, file)
		}
	}
}
