package e2e_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hookflume/hookflume/internal/local/apiclient"
)

// shell runs the commands that call the API.
type shell struct {
	program
	*tenant
}

func (p program) movingIn(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T, *tenant){}
	for name, test := range map[string]func(shell){
		"endpoints": shell.manageEndpoints, "import": shell.importAndExport, "cut off": shell.importCutOff,
		"deliveries": shell.lookUpDeliveries, "svix": shell.moveFromSvix,
	} {
		tests[name] = func(_ *testing.T, c *tenant) { test(shell{p, c}) }
	}
	start(t, nil).share(t, tests)
}

func (s shell) prepare(stdin string, args ...string) *exec.Cmd {
	cmd := s.command(s.t.Context(), args...)
	cmd.Env = append(cmd.Env, "HOOKFLUME_URL="+s.Admin.URL, "HOOKFLUME_ADMIN_KEY="+s.Admin.Key, "HOOKFLUME_TENANT="+s.name)
	cmd.Stdin = strings.NewReader(stdin)
	return cmd
}

// run returns standard output. Some output must have the wanted text, and the command must fail if that begins with !.
func (s shell) run(stdin, want string, args ...string) string {
	s.t.Helper()
	var stderr bytes.Buffer
	cmd := s.prepare(stdin, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if text, fails := strings.CutPrefix(want, "!"); !strings.Contains(string(out)+stderr.String(), text) || (err != nil) != fails {
		s.t.Fatalf("%s: %v\n%s%s\nwant %q", args, err, out, &stderr, want)
	}
	return string(out)
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	must(t, json.Unmarshal([]byte(text), &value))
	return value
}

func (s shell) manageEndpoints() {
	t, r := s.t, newReceiver(s.t, failOnce)
	s.run("", "No endpoints.", "endpoints")
	e := decode[apiclient.Endpoint](t, s.run(`{"batch":{"max_events":5}}`, `"max_events":5`, "endpoints", "create", r.server.URL+"/?token=hidden",
		"--events", "a.b,c.*", "--header", "X-Team: a, b", "--rate-limit", "2.5", "--file", "-", "--json"))
	equal(t, "the ping verifies", r.firstPing().stripeAccepts(e.Secret), true)
	equal(t, "the header", r.firstPing().header.Get("X-Team"), "a, b")
	s.run("", "!the test failed", "endpoints", "test", e.ID)
	s.run("", `"success":true`, "endpoints", "test", e.ID, "--json")
	s.run("", "!rate_limit", "endpoints", "update", e.ID, "--rate-limit", "fast")
	s.run("", `"is_active":false,"headers":{},"filter":null,"rate_limit":null`, "endpoints", "update", e.ID, "--no-active", "--rate-limit=", "--header=", "--json")
	s.run("", "disabled  0        "+r.server.URL+"/?token=***  a.b c.*", "endpoints", "list")
	s.run("", "!not_found", "endpoints", "delete", e.ID, "--tenant", "stranger")
	s.run("", `"deleted":true`, "endpoints", "delete", e.ID, "--json")
	s.run("", "!set --tenant", "endpoints", "delete", e.ID, "--tenant=")
}

func (s shell) importAndExport() {
	t, r := s.t, newReceiver(s.t, accept)
	file := strings.ReplaceAll("Our endpoints\n\nURL;Secret;Description;Rate limit\n@/a;kept;=1+1;2,5\n;;;\n@/b;;Zoë;\nftp://a/;;;\n@/a;other;;\n", "@", r.server.URL)
	s.run(file, "!4 of 4 rows: 3 would be created, 0 already there, 1 failed", "endpoints", "import", "--dry-run")
	equal(t, "connections in a dry run", r.connections.Load(), 0)
	s.run("", "No endpoints.", "endpoints")
	type outcome struct {
		Row                   int
		Result, Secret, Error string
	}
	rows := slices.Collect(strings.Lines(s.run(file, "!2 of 4 rows failed", "endpoints", "import", "--json")))
	inOrder(t, "the rows", each(rows, func(line string) string {
		o := decode[outcome](t, line)
		return fmt.Sprint(o.Row, " ", o.Result, " ", len(o.Secret), " ", o.Error)
	}), "4 created 0 ", "6 created 64 ", "7 failed 0 unsafe_url", "8 failed 0 endpoint_exists")
	s.run(file, "!row 8: this endpoint exists", "endpoints", "import")
	s.publish("evt")
	for _, got := range r.await(2) {
		equal(t, got.path+" verifies", got.stripeAccepts(map[string]string{"/a": "kept", "/b": decode[outcome](t, rows[1]).Secret}[got.path]), true)
	}

	settings := func(tenant string) []string {
		return each(slices.Collect(strings.Lines(s.run("", "", "endpoints", "export", "--json", "--tenant", tenant))), func(line string) string {
			_, afterIdentity, _ := strings.Cut(line, `"tenant":"`+tenant+`"`)
			return afterIdentity
		})
	}

	for format, want := range map[string]string{"csv": ",'=1+1,", "json": `"=1+1"`} {
		exported := s.run("", want, "endpoints", "export", "--format", format)
		s.run(exported, "0 created, 2 already there", "endpoints", "import")
		s.run(exported, "2 created", "endpoints", "import", "--tenant", "copy-"+format)
		equal(t, "the rate limit is copied", strings.Contains(strings.Join(settings("copy-"+format), ""), `"rate_limit":2.5`), true)
		inAnyOrder(t, "the copy", settings("copy-"+format), settings(s.name)...)
	}

	// A file of several tenants never goes to one of them.
	var key struct{ Key string }
	s.call("POST /keys", `{"tenant":"import","scopes":["webhooks:manage"]}`, &key)
	several := strings.ReplaceAll("tenant,url\nfirst,@/1\nsecond,@/2\n", "@", r.server.URL)
	s.run(several, "!several tenants", "endpoints", "import")
	s.run(several, "!several tenants", "endpoints", "import", "--tenant=", "--api-key", key.Key)
	s.run("url\n"+r.server.URL, "!acts only for its own tenant", "endpoints", "import", "--tenant=first", "--api-key", key.Key)
	s.run(several, "!only the admin key", "endpoints", "import", "--tenant=", "--admin-key", key.Key)
	s.run(several, "2 created", "endpoints", "import", "--tenant=")
	s.run("", ",second,"+r.server.URL+"/2,", "endpoints", "export", "--tenant=")
	s.run(`[{"url":"`+r.server.URL+`/c"},{"url":`, "!row 2: the JSON is cut short (nothing was imported)", "endpoints", "import")
	equal(t, "endpoints", len(settings(s.name)), 2)
}

func (s shell) importCutOff() {
	const rows = 30
	t := s.t
	var pings atomic.Int64
	wait, release := hold(t)
	receiver := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		if pings.Add(1) > rows/3 {
			wait()
		}
	}))
	t.Cleanup(receiver.Close)
	file := "url\n" + strings.Join(numbered(receiver.URL+"/?n=", rows), "\n")
	first := s.prepare(file, "endpoints", "import")
	must(t, first.Start())
	poll(t, "the import to be under way", func() bool { return pings.Load() > rows/3 })
	must(t, first.Process.Kill())
	_ = first.Wait() // it was killed
	release()
	s.run(file, "30 of 30 rows", "endpoints", "import")
	equal(t, "endpoints", strings.Count(s.run("", "", "endpoints", "list", "--json"), "\n"), rows)
}

func (s shell) lookUpDeliveries() {
	const id = "order/../1 ?"
	t, h := s.t, s.listen(settings{}, failOnce)
	s.publish(id)
	d := h.awaitDeliveries("delivered", 1)[0]
	s.awaitAttempts(d, 2)
	out := s.run("", "delivery "+d.ID, "deliveries", "show", id)
	if failure, success := strings.Index(out, "500"), strings.LastIndex(out, "attempt 2"); failure < 0 || success < failure || !strings.Contains(out, fragileData) {
		t.Errorf("the look-up shows:\n%s", out)
	}
	one := decode[struct{ Attempts []attempt }](t, s.run("", fragileData, "deliveries", "show", d.ID, "--json"))
	inOrder(t, "attempts", each(one.Attempts, attempt.String), "2 200 delivered", "1 500 retry http_status")
	s.run("", "!no event or delivery", "deliveries", "show", d.ID, "--tenant", "stranger")

	s.run("", `{"queued":1}`, "deliveries", "redeliver", d.ID, "--json")
	equal(t, "the redelivery's ID", h.await(3)[2].deliveryID(), d.ID)
	s.run("", "Queued: 0", "deliveries", "redeliver", "--endpoint", h.ID)
	s.run("", "!give a delivery's ID", "deliveries", "redeliver")

	s.publish(numbered("evt", 104)...)
	poll(t, "a list of two pages", func() bool {
		return strings.Count(s.run("", "", "deliveries", "list", "--limit", "0", "--since", "1h", "--json"), "\n") == 105
	})
	equal(t, "lines", strings.Count(s.run("", "STATUS", "deliveries", "--endpoint", h.ID, "--limit", "3"), "\n"), 4)
	s.run("", "No deliveries.", "deliveries", "--until", "2020-01-01")
}
