package profile_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stripe/stripe-go/v85/webhook"
	"pgregory.net/rapid"

	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const (
	// fragileData changes if it is decoded and encoded again.
	fragileData = `{"z":1,"a":9007199254740993,"f":1.10,"h":"<&>"}`
	deliveryID  = "0b9d1c0e-5f0a-5c57-9a3e-6d1f2a7b8c90"
)

func message(data string) profile.Message {
	return profile.Message{
		DeliveryID: uuid.MustParse(deliveryID), EventID: "evt_1", EventType: "upload.completed",
		EventTime: time.Date(2026, 1, 5, 11, 0, 0, 0, time.FixedZone("", 3600)), Data: []byte(data), Attempt: 2,
	}
}

func builtin(t testing.TB, name string) *profile.Profile {
	t.Helper()
	p, ok := profile.Builtin(name)
	if !ok {
		t.Fatalf("no profile %q", name)
	}
	return p
}

func derive(t testing.TB, spec profile.Spec) *profile.Profile {
	t.Helper()
	p, err := profile.Derive("acme", spec)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func render(t rapid.TB, p *profile.Profile, m profile.Message, s profile.Secrets, now time.Time) (http.Header, []byte) {
	t.Helper()
	sent, body, err := p.Render(m, s, nil, now)
	if err != nil {
		t.Fatal(err)
	}
	parsed := http.Header{}
	for name, values := range sent {
		parsed[http.CanonicalHeaderKey(name)] = values
	}
	return parsed, body
}

func TestHeaderNamesAreSpelledAsGiven(t *testing.T) {
	for name, p := range map[string]*profile.Profile{
		"X-NorthWind-Signature": derive(t, profile.Spec{Brand: "NorthWind"}), "webhook-signature": builtin(t, "standard"),
	} {
		header, _, err := p.Render(message(`1`), profile.Secrets{Current: p.NewSecret()}, map[string]string{"x-api-key": "k"}, time.Now())
		spellings := slices.Collect(maps.Keys(header))
		if err != nil || !slices.Contains(spellings, name) || !slices.Contains(spellings, "x-api-key") || p.SignatureHeader() != name {
			t.Errorf("want %s and x-api-key: %v, %v", name, header, err)
		}
		if p.CheckHeaders(map[string]string{strings.ToUpper(name): "forged"}) == nil {
			t.Errorf("%s can be replaced under another spelling", name)
		}
	}
}

// Receivers depend on every byte here. Python's hmac module computed the signatures.
func TestWhatEachProfileSends(t *testing.T) {
	const (
		defaultBody      = `{"id":"evt_1","type":"upload.completed","created_at":"2026-01-05T10:00:00Z","data":` + fragileData + `}`
		defaultSignature = "t=1767607260,v1=21d9ef1625ec98fb64fe7d472bee93e06ad1b300357daa0be5e8ce8d3e6992a1"
	)
	for name, want := range map[string]struct {
		body   string
		header map[string]string
	}{
		"default": {defaultBody, map[string]string{
			"X-Hookflume-Signature": defaultSignature, "X-Hookflume-Timestamp": "1767607260", "X-Hookflume-Attempt": "2",
			"X-Hookflume-Event": "upload.completed", "X-Hookflume-Event-Id": "evt_1", "X-Hookflume-Delivery-Id": deliveryID,
		}},
		"partner": {defaultBody, map[string]string{
			"X-Hookflume-Signature": defaultSignature, "X-Hookflume-Event": "upload.completed", "X-Hookflume-Delivery": deliveryID,
		}},
		"split": {`{"event":"upload.completed","timestamp":"2026-01-05T10:00:00Z","data":` + fragileData + `}`, map[string]string{
			"X-Hookflume-Signature": "05fb35094bafa2dd0dd575ad0a0f3426c3a5ae4a563de386f2bd01ad1adbf716",
			"X-Hookflume-Timestamp": "1767607260", "X-Hookflume-Event": "upload.completed", "X-Hookflume-Delivery-Id": deliveryID,
		}},
		"inline": {`{"signature":"297594b0422d5d56f89d05e6fdd4de449ed9a645de5c0b58ea8b0660ac7fb6e1","timestamp":1767607260000123,` +
			`"data":"{\"id\":\"evt_1\",\"event\":\"upload.completed\",\"date\":\"2026-01-05T10:00:00Z\",` +
			`\"z\":1,\"a\":9007199254740993,\"f\":1.10,\"h\":\"<&>\"}"}`, nil},
		"standard": {`{"type":"upload.completed","timestamp":"2026-01-05T10:00:00Z","data":` + fragileData + `}`, map[string]string{
			"webhook-signature": "v1,C1zw4+EyQL0pB2P9SbaRAv6bOcOs/kEpIQprVrdsjSc=",
			"webhook-timestamp": "1767607260", "webhook-id": deliveryID,
		}},
	} {
		t.Run(name, func(t *testing.T) {
			secrets, now := profile.Secrets{Current: "whsec_c2VjcmV0"}, time.UnixMicro(1767607260000123)
			header, body := render(t, builtin(t, name), message(fragileData), secrets, now)
			wantHeader := http.Header{"Content-Type": {"application/json"}, "User-Agent": {"Hookflume-Webhooks/1.0"}}
			for name, value := range want.header {
				wantHeader.Set(name, value)
			}
			if string(body) != want.body || !reflect.DeepEqual(header, wantHeader) {
				t.Errorf("got  %s\n     %v\nwant %s\n     %v", body, header, want.body, wantHeader)
			}
		})
	}
}

func stripeAccepts(header http.Header, body []byte, secret string) bool {
	return webhook.ValidatePayload(body, header.Get("X-Hookflume-Signature"), secret) == nil
}

func standardAccepts(header http.Header, body []byte, secret string) bool {
	verifier, err := standardwebhooks.NewWebhook(secret)
	return err == nil && verifier.Verify(body, header) == nil
}

func TestOtherPeoplesVerifiersAgree(t *testing.T) {
	asymmetric := derive(t, profile.Spec{Base: "standard", Signature: "ed25519"})
	ed25519Accepts := func(header http.Header, body []byte, secret string) bool {
		key, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(asymmetric.PublicKey(secret), "whpk_"))
		signed := header.Get("webhook-id") + "." + header.Get("webhook-timestamp") + "." + string(body)
		for entry := range strings.FieldsSeq(header.Get("webhook-signature")) {
			if signature, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(entry, "v1a,")); err == nil &&
				ed25519.Verify(key, []byte(signed), signature) {
				return true
			}
		}
		return false
	}
	for name, c := range map[string]struct {
		p       *profile.Profile
		accepts func(http.Header, []byte, string) bool
	}{
		"default":      {builtin(t, "default"), stripeAccepts},
		"partner":      {builtin(t, "partner"), stripeAccepts},
		"raw":          {derive(t, profile.Spec{Body: "raw"}), stripeAccepts},
		"standard":     {builtin(t, "standard"), standardAccepts},
		"standard raw": {derive(t, profile.Spec{Base: "standard", Body: "raw"}), standardAccepts},
		"ed25519":      {asymmetric, ed25519Accepts},
	} {
		t.Run(name, func(t *testing.T) {
			now := time.Now()
			s := profile.Secrets{Current: c.p.NewSecret(), Previous: c.p.NewSecret(), PreviousUntil: now.Add(2 * time.Second)}

			header, body := render(t, c.p, message(fragileData), s, now)
			if !c.accepts(header, body, s.Current) || !c.accepts(header, body, s.Previous) {
				t.Errorf("both secrets must verify during the grace: %v", header)
			}
			if c.accepts(header, bytes.Replace(body, []byte("1.10"), []byte("1.1"), 1), s.Current) {
				t.Error("a changed body verifies")
			}
			header, body = render(t, c.p, message(fragileData), s, now.Add(3*time.Second))
			if !c.accepts(header, body, s.Current) || c.accepts(header, body, s.Previous) {
				t.Errorf("only the new secret may verify after the grace: %v", header)
			}
		})
	}
}

func TestALayoutWithOneSignatureKeepsTheOldSecretThroughTheGrace(t *testing.T) {
	end := time.Now()
	rotating := profile.Secrets{Current: "new", Previous: "old", PreviousUntil: end}
	for _, name := range []string{"split", "inline"} {
		for secret, now := range map[string]time.Time{"old": end.Add(-time.Nanosecond), "new": end} {
			header, body := render(t, builtin(t, name), message(`1`), rotating, now)
			wantHeader, wantBody := render(t, builtin(t, name), message(`1`), profile.Secrets{Current: secret}, now)
			if !reflect.DeepEqual(header, wantHeader) || !bytes.Equal(body, wantBody) {
				t.Errorf("%s is not signed with the %s secret", name, secret)
			}
		}
	}
}

func TestADerivedProfileRenamesHeadersAndCanSendDataAlone(t *testing.T) {
	p := derive(t, profile.Spec{Base: "partner", Brand: "AcmeCloud", Body: "raw"})
	header, body := render(t, p, message(fragileData), profile.Secrets{Current: "s"}, time.Now())
	if string(body) != fragileData || header.Get("X-AcmeCloud-Delivery") != deliveryID ||
		header.Get("User-Agent") != "AcmeCloud-Webhooks/1.0" || len(header) != 5 {
		t.Errorf("%s with %v", body, header)
	}
}

func TestCustomAndTraceHeaders(t *testing.T) {
	m := message(`1`)
	m.Traceparent, m.Tracestate = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01", "a=b\r\nX-Injected: 1"
	custom := map[string]string{"user-agent": "Mine/2", "authorization": "Bearer x", "content-type": "text/plain"}
	header, _, err := builtin(t, "inline").Render(m, profile.Secrets{Current: "s"}, custom, time.Now())
	want := http.Header{
		"user-agent": {"Mine/2"}, "authorization": {"Bearer x"}, "Content-Type": {"application/json"}, "traceparent": {m.Traceparent},
	}
	if err != nil || !reflect.DeepEqual(header, want) {
		t.Errorf("got %v, %v", header, err)
	}
}

func TestRenderRefusesWhatItCannotSign(t *testing.T) {
	for _, c := range []struct{ profile, secret, data string }{
		{"default", "", `1`}, {"default", "s", ``}, {"standard", "not base64", `1`},
	} {
		if _, _, err := builtin(t, c.profile).Render(message(c.data), profile.Secrets{Current: c.secret}, nil, time.Now()); err == nil {
			t.Errorf("rendered %+v", c)
		}
	}
}

func inlineData(t rapid.TB, p *profile.Profile, m profile.Message) string {
	_, body := render(t, p, m, profile.Secrets{Current: "s"}, time.Now())
	var outer struct{ Data string }
	if err := json.Unmarshal(body, &outer); err != nil {
		t.Fatalf("%s: %v", body, err)
	}
	return outer.Data
}

func TestInlineSpreadsDataUnlessANameWouldClash(t *testing.T) {
	for data, want := range map[string]string{
		`{}`:                              ``,
		" { \n } ":                        ``,
		"{\"a\": 1.10,\n\"b\":\"\\n\"}":   ",\"a\": 1.10,\n\"b\":\"\\n\"",
		`{"a":{"b":1,"id":2},"c":"date"}`: `,"a":{"b":1,"id":2},"c":"date"`,
		`{"a":[1,"id"],"b\",\"id":"}"}`:   `,"a":[1,"id"],"b\",\"id":"}"`,
		`{"a":[{}],"event":1}`:            `,"data":{"a":[{}],"event":1}`,
		`{"\u0069d":1}`:                   `,"data":{"\u0069d":1}`,
		`[1]`:                             `,"data":[1]`,
		`null`:                            `,"data":null`,
	} {
		want = `{"id":"evt_1","event":"upload.completed","date":"2026-01-05T10:00:00Z"` + want + `}`
		if got := inlineData(t, builtin(t, "inline"), message(data)); got != want {
			t.Errorf("%s\ngot  %s\nwant %s", data, got, want)
		}
	}
}

func TestAnyEventSurvivesInlineAndDefault(t *testing.T) {
	inline, enveloped := builtin(t, "inline"), builtin(t, "default")
	text := rapid.OneOf(rapid.SampledFrom([]string{"id", "event", "date", "data", `\`, `",`, "{", "]"}), rapid.String())
	rapid.Check(t, func(t *rapid.T) {
		object := rapid.MapOfN(text, rapid.MapOfN(text, text, 0, 2), 0, 3).Draw(t, "data")
		data, _ := json.Marshal(object)
		m := message(string(data))
		m.EventID = rapid.StringMatching(`[ -~]{1,20}`).Draw(t, "id")

		var envelope struct {
			ID   string
			Data json.RawMessage
		}
		_, body := render(t, enveloped, m, profile.Secrets{Current: "s"}, time.Now())
		if err := json.Unmarshal(body, &envelope); err != nil || envelope.ID != m.EventID || !bytes.Equal(envelope.Data, data) {
			t.Fatalf("%s: %v", body, err)
		}

		var got, want map[string]any
		own := map[string]any{"id": m.EventID, "event": m.EventType, "date": "2026-01-05T10:00:00Z"}
		if err := json.Unmarshal(data, &want); err != nil {
			t.Fatal(err)
		}
		if want["id"] != nil || want["event"] != nil || want["date"] != nil {
			want = map[string]any{"data": want}
		}
		maps.Copy(want, own)
		if err := json.Unmarshal([]byte(inlineData(t, inline, m)), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %v, %v; want %v", got, err, want)
		}
	})
}

func BenchmarkRender(b *testing.B) {
	m, now := message(`{"text":"`+strings.Repeat("x", 1024)+`"}`), time.Now()
	for _, name := range profile.BuiltinNames() {
		b.Run(name, func(b *testing.B) {
			p := builtin(b, name)
			secrets := profile.Secrets{Current: p.NewSecret()}
			b.ReportAllocs()
			for b.Loop() {
				if _, _, err := p.Render(m, secrets, nil, now); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
