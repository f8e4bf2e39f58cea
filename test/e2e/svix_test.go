package e2e_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/hookflume/hookflume/internal/cli/listen"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// svixReceiver reads the three headers by name, as a receiver written for Svix often does.
const svixReceiver = `
const [secret, body, id, timestamp, signature] = process.argv.slice(1);
new (require("svix").Webhook)(secret).verify(body, { "svix-id": id, "svix-timestamp": timestamp, "svix-signature": signature });`

// moveFromSvix follows docs/moving-from-svix.md. The stand-in for Svix's API answers in the shapes of its SDK's models.
func (s shell) moveFromSvix() {
	const secret = "whsec_c2VjcmV0IG9mIGEgcmVjZWl2ZXIgKy8/"
	t, r := s.t, newReceiver(s.t, accept)
	testenv.Need(t, "python3")
	endpoint := func(id, more string) string {
		return fmt.Sprintf(`{"id":%q,"url":"%s/%[1]s","description":"","metadata":{},"createdAt":"2024-01-01T00:00:00Z",%[3]s}`, id, r.server.URL, more)
	}
	svix := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, in *http.Request) {
		switch path := in.URL.Path; {
		case in.Header.Get("Authorization") != "Bearer token":
			w.WriteHeader(http.StatusUnauthorized)
		case path == "/api/v1/app":
			fmt.Fprint(w, `{"data":[{"id":"app_1","uid":"svix","name":"A customer"}],"iterator":"app_1","done":true}`)
		case strings.HasSuffix(path, "/endpoint") && in.FormValue("iterator") == "":
			fmt.Fprintf(w, `{"data":[%s],"iterator":"ep_1","done":false}`, endpoint("ep_1", `"eventTypes":["upload.completed"],"throttleRate":50,"disabled":false`))
		case strings.HasSuffix(path, "/endpoint"):
			fmt.Fprintf(w, `{"data":[%s,%s],"iterator":null,"done":true}`,
				endpoint("ep_2", `"filterTypes":null,"rateLimit":null,"disabled":true,"version":1`), endpoint("ep_3", `"channels":["eu"]`))
		case strings.HasSuffix(path, "/secret"):
			fmt.Fprintf(w, `{"key":%q}`, secret)
		case strings.HasSuffix(path, "/headers"):
			fmt.Fprint(w, `{"headers":{"X-Team":"a"},"sensitive":["Authorization"]}`)
		default:
			http.NotFound(w, in)
		}
	}))
	defer svix.Close()
	var warnings bytes.Buffer
	export := exec.CommandContext(t.Context(), "python3", "../../examples/svix/export.py")
	export.Env, export.Stderr = append(os.Environ(), "SVIX_AUTH_TOKEN=token", "SVIX_SERVER_URL="+svix.URL), &warnings
	file, err := export.Output()
	if err != nil || !strings.Contains(warnings.String(), "ep_1: Svix hides the headers ['Authorization']") {
		t.Fatalf("%v\n%s", err, &warnings)
	}

	s.call("PUT /profiles/svix", `{"base":"standard","body":"raw","header_prefix":"svix"}`, nil)
	s.run(string(file), "!row 3: channels", "endpoints", "import", "--tenant=", "--profile", "svix", "--skip-ping")
	equal(t, "connections during the import", r.connections.Load(), 0)
	s.run("", `"events":["*"],"is_active":false,"profile":"svix"`, "endpoints", "export", "--json")
	s.run("", `"rate_limit":50`, "endpoints", "export", "--json")
	s.publish("evt")
	got := r.await(1)[0]
	equal(t, "the request", got.path+" "+got.header.Get("X-Team")+" "+string(got.body), "/ep_1 a "+fragileData)
	must(t, listen.Verify(got.header, got.body, secret, time.Now()))

	dir := t.TempDir()
	install := exec.CommandContext(t.Context(), "npm", "install", "--prefix", dir, "--prefer-offline", "--no-audit", "--ignore-scripts", "svix@2.8.0")
	if out, err := install.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for body, genuine := range map[string]bool{string(got.body): true, "{}": false} {
		verify := exec.CommandContext(t.Context(), "node", "-e", svixReceiver, secret, body,
			got.header.Get("svix-id"), got.header.Get("svix-timestamp"), got.header.Get("svix-signature"))
		verify.Dir = dir
		if out, err := verify.CombinedOutput(); (err == nil) != genuine {
			t.Errorf("Svix's library on %s: %v\n%s", body, err, out)
		}
	}
}
