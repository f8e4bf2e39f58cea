package e2e_test

import (
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/sr"

	"github.com/hookflume/hookflume/internal/local/testenv"
)

// anAvroTopic follows "I already have a topic" in docs/producers.md.
func (p program) anAvroTopic(t *testing.T) {
	registry := fakeRegistry(t)
	registry.SeedSchema("orders-value", 1, 1, sr.Schema{Schema: envelopeSchema})
	brokers, prefix := testenv.Kafka(t)
	d := p.dev(t, t.TempDir(), "--kafka-brokers", strings.Join(brokers, ","), "--topic-prefix", prefix, "--schema-registry-url", registry.URL())
	c := d.tenant(t, "acme")
	f, h := c.feed("orders", 1), c.listen(settings{}, accept)
	sources := func(stdin, want string, args ...string) string {
		t.Helper()
		cmd := p.command(t.Context(), append([]string{"sources"}, args...)...)
		cmd.Env, cmd.Stdin = append(cmd.Env, append(d.Variables.Lines(), "HOOKFLUME_TENANT=ignored")...), strings.NewReader(stdin)
		out, err := cmd.CombinedOutput()
		if !strings.Contains(string(out), want) || (err != nil) != strings.HasPrefix(want, "error:") {
			t.Errorf("%s: %v\n%s\nwant %q", args, err, out, want)
		}
		return string(out)
	}

	f.write(0, avroStrings(1, "acme", "paid", "old", "\u009b"))
	sources("", `{"tenant":"acme","type":"paid","id":"old","data":"`+"\ufffd", "preview", f.topic)
	sources("", "error: PUT /sources/"+f.topic+": 400 invalid_request: tenant is required", "put", f.topic, "--type", "topic")
	sources("", "value.tenant", "put", f.topic, "--tenant", "value.tenant", "--type", "'order.' + value.type", "--id", "value.id", "--data", "value.data")
	f.write(0, avroStrings(1, "acme", "paid", "new", "text"))
	r := h.awaitEvent("new")
	equal(t, "the webhook", r.event.Type+" "+string(r.event.Data), `order.paid "text"`)
	equal(t, "the signature verifies", r.stripeAccepts(h.Secret), true)

	listed := sources("", `"data":"value.data"`, "list", "--json")
	sources(listed, `"when" is false`, "preview", f.topic, "--file", "-", "--when", "value.id == 'new'")
	sources("", "no longer a source", "delete", f.topic)
	sources("", "No sources.")
}
