package e2e_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/hookflume/hookflume/examples/verify/verifytest"
)

func standardAccepts(r request, secret string) bool {
	verifier, err := standardwebhooks.NewWebhook(secret)
	return err == nil && verifier.Verify(r.body, r.header) == nil
}

func ed25519Accepts(r request, publicKey string) bool {
	key, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(publicKey, "whpk_"))
	signature, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.header.Get("Webhook-Signature"), "v1a,"))
	signed := r.header.Get("Webhook-Id") + "." + r.header.Get("Webhook-Timestamp") + "." + string(r.body)
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, []byte(signed), signature)
}

// Each profile sends a ping, a first attempt, a retry and a redelivery, to verifiers that share no code with the sender.
func TestProfiles(t *testing.T) {
	t.Parallel()
	p := start(t, nil)
	cases := []struct {
		name, spec, layout, brand string
		idHeader                  string
		library                   func(request, string) bool
		*hook
	}{
		{name: "default", layout: "default", idHeader: "X-Hookflume-Delivery-Id", library: request.stripeAccepts},
		{name: "partner", layout: "partner", idHeader: "X-Hookflume-Delivery", library: request.stripeAccepts},
		{name: "split", layout: "split", idHeader: "X-Hookflume-Delivery-Id"},
		{name: "inline", layout: "inline"},
		{name: "standard", layout: "standard", idHeader: "Webhook-Id", library: standardAccepts},
		{name: "ed25519", spec: `{"base":"standard","signature":"ed25519"}`, layout: "ed25519", idHeader: "Webhook-Id", library: ed25519Accepts},
		{name: "branded", spec: `{"brand":"Acme","body":"raw"}`, layout: "default", brand: "Acme", idHeader: "X-Acme-Delivery-Id"},
	}
	for i := range cases {
		c, owner := &cases[i], p.tenant(t, cases[i].name)
		if c.spec == "" {
			owner.adopt(c.name)
		} else {
			owner.derive(c.spec)
		}
		if c.brand == "" {
			c.brand = "Hookflume"
		}
		c.hook = owner.listen(settings{}, failOnce)
		if c.PublicKey != "" {
			c.Secret = c.state().PublicKey
		}
		owner.adopt("split") // which must not reach the endpoint that is there already
		owner.publish("evt")
	}

	for _, c := range cases {
		d := c.awaitDeliveries("delivered", 1)[0]
		equal(t, "queued", c.requeue("redeliver", `{"delivery_id":"`+d.ID+`"}`), 1)
		got := c.await(3)
		for _, r := range got {
			equal(t, c.name+": the content", content(t, c.layout, r), content(t, c.layout, got[0]))
			if !strings.Contains(content(t, c.layout, r), fragileData[1:]) {
				t.Errorf("%s: the data has changed: %s", c.name, r.body)
			}
			equal(t, c.name+": User-Agent", r.header.Get("User-Agent"), c.brand+"-Webhooks/1.0")
			if c.idHeader != "" {
				equal(t, c.name+": the delivery's ID", r.header.Get(c.idHeader), d.ID)
			}
		}
		for _, r := range append(got, c.firstPing()) {
			if c.library != nil && !c.library(r, c.Secret) {
				t.Errorf("%s: the library refuses\n%s", c.name, r.captured)
			}
		}
		c.owner.call(http.MethodGet+" /deliveries/"+d.ID, nil, &d)
		equal(t, c.name+": the payload in history", string(d.Payload), fragileData)
	}

	// Each language takes another of the three requests.
	for i, language := range verifytest.Languages() {
		t.Run(language, func(t *testing.T) {
			verifier := verifytest.New(t, language)
			for _, c := range cases {
				t.Run(c.name, func(t *testing.T) {
					captured := c.requests()[i].captured
					equal(t, "accepted", verifier.Accepts(t, c.layout, c.brand, c.Secret, captured), true)
					if language == "go" {
						changed := bytes.Replace(captured, []byte("9007199254740993"), []byte("9007199254740992"), 1)
						equal(t, "accepted with a changed digit", verifier.Accepts(t, c.layout, c.brand, c.Secret, changed), false)
					}
				})
			}
		})
	}
}

// content is the part of a body that is the same on every attempt.
func content(t *testing.T, layout string, r request) string {
	t.Helper()
	if layout != "inline" {
		return string(r.body)
	}
	var inner string
	must(t, json.Unmarshal(r.event.Data, &inner))
	return inner
}
