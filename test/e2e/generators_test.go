package e2e_test

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var generators = flag.Bool("generators", os.Getenv("CI") == "true", "download the generators of API clients, and run examples/clients")

func TestGeneratedClients(t *testing.T) {
	if !*generators {
		t.Skip("this test downloads two generators; run it with -generators")
	}
	t.Parallel()
	start(t, nil).share(t, map[string]func(*testing.T, *tenant){"typescript": runGeneratedClient, "python": runGeneratedClient})
}

func runGeneratedClient(t *testing.T, c *tenant) {
	document, err := filepath.Abs("../../schemas/openapi.json")
	must(t, err)
	var key struct{ Key string }
	c.call("POST /keys", `{"tenant":"`+c.name+`","scopes":["webhooks:manage","events:publish"]}`, &key)
	r, script := newReceiver(t, accept), exec.CommandContext(t.Context(), "sh", "run.sh", document)
	script.Dir = t.TempDir()
	for _, name := range []string{"run.sh", "package.json", "example.ts", "example.py"} {
		if text, err := os.ReadFile(filepath.Join("../../examples/clients", c.name, name)); err == nil {
			must(t, os.WriteFile(filepath.Join(script.Dir, name), text, 0o644))
		}
	}
	script.Env = append(os.Environ(), "PYTHONPATH=", "HOOKFLUME_URL="+c.Admin.URL, "HOOKFLUME_API_KEY="+key.Key, "RECEIVER_URL="+r.server.URL)
	out, err := script.CombinedOutput()
	// Python's generator has no use for one event a line. Any other warning means that it left something out.
	if err != nil || strings.Count(string(out), "WARNING parsing") > strings.Count(string(out), "Unsupported content type application/x-ndjson") ||
		strings.Contains(string(out), "Unable to") {
		t.Fatalf("%v\n%s", err, out)
	}

	var listed []string
	for line := range strings.Lines(string(out)) {
		switch words := strings.Fields(line); {
		case len(words) == 3 && words[0] == "endpoint":
			equal(t, "the ping verifies with the secret", r.firstPing().stripeAccepts(words[2]), true)
		case len(words) == 2 && words[0] == "delivered":
			listed = append(listed, words[1])
		}
	}
	r.await(5)
	inAnyOrder(t, "the deliveries, over three pages", listed, r.eventIDs()...)
	equal(t, "an event's data", strings.ReplaceAll(string(r.awaitEvent(listed[0]).event.Data), " ", ""), `{"order":5}`)
}
