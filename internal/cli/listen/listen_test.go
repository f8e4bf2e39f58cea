package listen_test

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"github.com/google/uuid"
	"go.uber.org/goleak"

	"github.com/hookflume/hookflume/internal/cli/listen"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func eachLayout(t *testing.T, test func(t *testing.T, p *profile.Profile)) {
	specs := map[string]profile.Spec{
		"ed25519":      {Base: "standard", Signature: "ed25519"},
		"raw":          {Body: "raw"},
		"standard-raw": {Base: "standard", Body: "raw"},
	}
	for _, name := range profile.BuiltinNames() {
		specs["branded-"+name] = profile.Spec{Base: name, Brand: "Acme-EU"}
	}
	for name, spec := range specs {
		t.Run(name, func(t *testing.T) {
			p, err := profile.Derive(name, spec)
			if err != nil {
				t.Fatal(err)
			}
			test(t, p)
		})
	}
}

type request struct {
	header http.Header
	body   []byte
}

func render(t *testing.T, p *profile.Profile, s profile.Secrets, eventType, data string) request {
	t.Helper()
	m := profile.Message{DeliveryID: uuid.New(), EventID: "evt_1", EventType: eventType, Data: []byte(data), Attempt: 1}
	sent, body, err := p.Render(m, s, map[string]string{"X-Gateway-Signature": "unrelated"}, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	parsed := http.Header{}
	for name, values := range sent {
		parsed.Set(name, values[0])
	}
	return request{parsed, body}
}

// verifying returns what a receiver is given for a secret.
func verifying(p *profile.Profile, secret string) string { return cmp.Or(p.PublicKey(secret), secret) }

func TestVerify(t *testing.T) {
	eachLayout(t, func(t *testing.T, p *profile.Profile) {
		now := time.Now()
		s := profile.Secrets{Current: p.NewSecret(), Previous: p.NewSecret(), PreviousUntil: now.Add(time.Hour)}
		r, key := render(t, p, s, "upload.completed", `{"f":1.10}`), verifying(p, s.Previous)
		if err := listen.Verify(r.header, r.body, key, now); err != nil {
			t.Error(err)
		}
		for name, err := range map[string]error{
			"changed":        listen.Verify(r.header, bytes.Replace(r.body, []byte("1.10"), []byte("1.1"), 1), key, now),
			"another secret": listen.Verify(r.header, r.body, verifying(p, p.NewSecret()), now),
			"no secret":      listen.Verify(r.header, r.body, "", now),
			"a short key":    listen.Verify(r.header, r.body, "whpk_YQ==", now),
			"old":            listen.Verify(r.header, r.body, key, now.Add(6*time.Minute)),
			"early":          listen.Verify(r.header, r.body, key, now.Add(-6*time.Minute)),
			"unsigned":       listen.Verify(http.Header{}, []byte(`{}`), key, now),
		} {
			if err == nil {
				t.Errorf("%s: verified", name)
			}
		}
	})
}

// printed receives each thing that the command prints.
type printed chan string

func (p printed) Write(b []byte) (int, error) {
	p <- string(b)
	return len(b), nil
}

// start runs the command. The function it returns posts a request and gives the status and what was printed.
func start(t *testing.T, args ...string) func(request) (int, string) {
	t.Helper()
	out := make(printed, 2)
	command := listen.Command{Out: out}
	if _, err := kong.Must(&command).Parse(append(args, "--address=127.0.0.1:0")); err != nil {
		t.Fatal(err)
	}
	done := make(chan error, 1)
	go func() { done <- command.Run(t.Context()) }()
	var url string
	select {
	case line := <-out:
		url = strings.TrimSpace(strings.TrimPrefix(line, "Listening on "))
	case err := <-done:
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := <-done; err != nil {
			t.Error(err)
		}
	})
	if command.Secret == "" {
		<-out
	}

	return func(r request) (int, string) {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, bytes.NewReader(r.body))
		if err != nil {
			t.Fatal(err)
		}
		req.Header = r.header
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		return resp.StatusCode, <-out
	}
}

func TestTheCommandVerifiesAndAnswers(t *testing.T) {
	eachLayout(t, func(t *testing.T, p *profile.Profile) {
		known, unknown := profile.Secrets{Current: p.NewSecret()}, profile.Secrets{Current: p.NewSecret()}
		send := start(t, "--status=503", "--secret="+verifying(p, known.Current))
		for _, c := range []struct {
			request request
			status  int
			says    string
		}{
			{render(t, p, known, "upload.completed", `{"f":1.10}`), 503, "(verified)"},
			{render(t, p, unknown, "upload.completed", `{"f":1.10}`), 401, "NOT VERIFIED: the signature does not match"},
			{render(t, p, unknown, "webhook.ping", `{"challenge":"1.10"}`), 200, "NOT VERIFIED"},
		} {
			if status, text := send(c.request); status != c.status || !strings.Contains(text, c.says) || !strings.Contains(text, "1.10") {
				t.Errorf("answered %d, want %d; printed %s", status, c.status, text)
			}
		}
	})
}

func TestWhatIsPrintedCannotDriveTheTerminal(t *testing.T) {
	send := start(t, "--headers")
	status, text := send(request{http.Header{"X-Note": {"a\u009bb"}}, []byte("é\x1b[2J\n\xff\u202e")})
	if status != http.StatusOK || !strings.Contains(text, "(not verified)") ||
		!strings.Contains(text, `X-Note: a\u009bb`) || !strings.Contains(text, `é\x1b[2J\n\xff\u202e`) {
		t.Errorf("answered %d; printed %q", status, text)
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for flag, command := range map[string]listen.Command{
		"--status":  {Address: "127.0.0.1:0", Status: 99},
		"--secret":  {Address: "127.0.0.1:0", Status: 200, Secret: "whsk_YQ=="},
		"--address": {Address: "127.0.0.1:99999", Status: 200},
	} {
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		if err := command.Run(ctx); err == nil || !strings.Contains(err.Error(), flag) {
			t.Errorf("%s: %v", flag, err)
		}
	}
}
