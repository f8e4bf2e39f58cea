package profile_test

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/profile"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose another
	m.Run()
}

func TestBuiltinRules(t *testing.T) {
	for name, want := range map[string]string{
		"default":  "6 attempts of 10s; 20 failed attempts, then 24h0m0s",
		"split":    "6 attempts of 10s; 20 failed attempts, then 24h0m0s",
		"inline":   "6 attempts of 10s; 20 failed attempts, then 24h0m0s",
		"partner":  "5 attempts of 10s; 10 exhausted deliveries, then 24h0m0s",
		"standard": "10 attempts of 15s; 20 failed attempts, then 24h0m0s",
	} {
		p := builtin(t, name)
		got := fmt.Sprintf("%d attempts of %s; %d %s, then %s", p.MaxAttempts, p.Timeout, p.DisableAfter, p.DisableCounts, p.DisableGrace)
		if got != want {
			t.Errorf("%s: %s", name, got)
		}
	}
	if _, ok := profile.Builtin("other"); ok {
		t.Error("an unknown name is built in")
	}
}

func TestJudge(t *testing.T) {
	const ok, again, never, gone = profile.Delivered, profile.Retryable, profile.Permanent, profile.Gone
	statuses := []int{0, 101, 200, 299, 301, 400, 404, 408, 410, 429, 499, 500, 999}
	strict := []profile.Verdict{again, again, ok, ok, again, never, never, again, never, again, never, again, again}
	for name, want := range map[string][]profile.Verdict{
		"default": strict, "split": strict, "inline": strict,
		"partner":  {again, again, ok, ok, again, again, again, again, again, again, again, again, again},
		"standard": {again, again, ok, ok, again, again, again, again, gone, again, again, again, again},
	} {
		for i, status := range statuses {
			if got := builtin(t, name).Judge(status); got != want[i] {
				t.Errorf("%s judges %d as %d, want %d", name, status, got, want[i])
			}
		}
	}
}

func deriveJSON(t *testing.T, text string) (*profile.Profile, error) {
	t.Helper()
	var spec profile.Spec
	if err := json.Unmarshal([]byte(text), &spec); err != nil {
		t.Fatal(err)
	}
	return profile.Derive("acme", spec)
}

func TestAFullSpecComesBackAsGiven(t *testing.T) {
	const text = `{"base":"standard","brand":"Acme","user_agent":"Acme Hooks/2","max_attempts":3,"timeout":"5s",` +
		`"disable_after":7,"disable_grace":"0s","body":"raw","signature":"ed25519"}`
	p, err := deriveJSON(t, text)
	if err != nil {
		t.Fatal(err)
	}
	if p.Name != "acme" || p.MaxAttempts != 3 || p.Timeout != 5*time.Second || p.DisableAfter != 7 || p.DisableGrace != 0 {
		t.Errorf("got %+v", p)
	}
	if got, _ := json.Marshal(p.Spec()); string(got) != text {
		t.Errorf("got %s", got)
	}
	for _, grace := range []string{"10m", "1h30m", "10h", "1m30s", "500ms"} {
		if got := derive(t, profile.Spec{DisableGrace: grace}).Spec().DisableGrace; got != grace {
			t.Errorf("%s came back as %s", grace, got)
		}
	}
}

func TestAbsentFieldsInherit(t *testing.T) {
	for _, name := range profile.BuiltinNames() {
		want := builtin(t, name)
		want.Name = "acme"
		for _, spec := range []profile.Spec{{Base: name}, want.Spec()} {
			if got := derive(t, spec); !reflect.DeepEqual(got, want) {
				t.Errorf("got %+v, want %+v", got, want)
			}
		}
	}
}

func TestDeriveNamesTheFieldAtFault(t *testing.T) {
	for text, field := range map[string]string{
		`{"base":"acme"}`:                "base",
		`{"brand":"Acme Inc"}`:           "brand",
		`{"brand":"Acme\n"}`:             "brand",
		`{"brand":"-"}`:                  "brand",
		`{"user_agent":"a\r\nb"}`:        "user_agent",
		`{"max_attempts":0}`:             "max_attempts",
		`{"max_attempts":51}`:            "max_attempts",
		`{"timeout":"31s"}`:              "timeout",
		`{"timeout":"0s"}`:               "timeout",
		`{"timeout":"5"}`:                "timeout",
		`{"disable_after":0}`:            "disable_after",
		`{"disable_grace":"-1s"}`:        "disable_grace",
		`{"body":"xml"}`:                 "body",
		`{"body":"inline"}`:              "body",
		`{"base":"inline","body":"raw"}`: "body",
		`{"signature":"rsa"}`:            "signature",
		`{"signature":"ed25519"}`:        "signature",
	} {
		if _, err := deriveJSON(t, text); err == nil || !strings.HasPrefix(err.Error(), field+" ") {
			t.Errorf("%s: %v", text, err)
		}
	}
	for _, name := range []string{"", "default", "a/b", strings.Repeat("a", 65)} {
		if _, err := profile.Derive(name, profile.Spec{}); err == nil || !strings.HasPrefix(err.Error(), "name ") {
			t.Errorf("%q: %v", name, err)
		}
	}
}

func TestSecrets(t *testing.T) {
	const hexDigits, base64Digits = `[0-9a-f]{64}`, `[A-Za-z0-9+/]{43}=`
	for _, c := range []struct {
		p         *profile.Profile
		generated string
		good, bad []string
	}{
		{builtin(t, "default"), hexDigits, []string{"s3cret", "pass phrase é"}, []string{"", "a\n", "\xff", strings.Repeat("a", 1025)}},
		{builtin(t, "partner"), hexDigits, nil, nil},
		{builtin(t, "inline"), hexDigits, nil, nil},
		{builtin(t, "split"), "whsec_" + hexDigits, []string{"no prefix"}, nil},
		{builtin(t, "standard"), "whsec_" + base64Digits, []string{"c2VjcmV0", "whsec_YQ==", "whsec_YQ"}, []string{"whsec_", "not base64"}},
		{
			derive(t, profile.Spec{Base: "standard", Signature: "ed25519"}), "whsk_" + base64Digits,
			nil, []string{"whsk_YQ==", "whsk_" + base64.StdEncoding.EncodeToString(make([]byte, 64))},
		},
	} {
		secret := c.p.NewSecret()
		if !regexp.MustCompile("^"+c.generated+"$").MatchString(secret) || secret == c.p.NewSecret() {
			t.Errorf("%s generated %q", c.p.Name, secret)
		}
		if public := c.p.PublicKey(secret); (public != "") != strings.HasPrefix(secret, "whsk_") {
			t.Errorf("%s has the public key %q", c.p.Name, public)
		}
		for _, good := range append(c.good, secret) {
			if err := c.p.CheckSecret(good); err != nil {
				t.Errorf("%s refused %q: %v", c.p.Name, good, err)
			}
		}
		for _, bad := range c.bad {
			if err := c.p.CheckSecret(bad); err == nil || !strings.HasPrefix(err.Error(), "secret ") {
				t.Errorf("%s on %.20q: %v", c.p.Name, bad, err)
			}
		}
	}
}

func TestBothFormsOfAnEd25519KeyGiveItsPublicKey(t *testing.T) {
	// RFC 8032, section 7.1, test 1.
	pair, _ := hex.DecodeString("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60" +
		"d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a")
	p, encode := derive(t, profile.Spec{Base: "standard", Signature: "ed25519"}), base64.StdEncoding.EncodeToString
	for _, private := range [][]byte{pair[:32], pair} {
		if got := p.PublicKey("whsk_" + encode(private)); got != "whpk_"+encode(pair[32:]) {
			t.Errorf("%d bytes: %q", len(private), got)
		}
	}
}

func TestCheckHeaders(t *testing.T) {
	p := derive(t, profile.Spec{Brand: "Acme"})
	if err := p.CheckHeaders(map[string]string{"user-agent": "Mine", "Authorization": "Bearer x", "X-Acme-Region": ""}); err != nil {
		t.Error(err)
	}
	many := map[string]string{}
	for i := range 21 {
		many[fmt.Sprint("X-", i)] = "1"
	}
	for _, custom := range []map[string]string{
		{"x-acme-signature": "1"}, {"X-ACME-ATTEMPT": "1"}, {"Content-Type": "text/plain"}, {"traceparent": "1"},
		{"Host": "a"}, {"content-length": "1"}, {"Transfer-Encoding": "chunked"}, {"TE": "1"}, {"Proxy-Authorization": "hunter2"},
		{"X-A": "hunter2\r\nX-B: 1"}, {"X-A": "\x00"}, {"": "1"}, {"X A": "1"}, {"X-A\n": "1"},
		{"X-A": "1", "x-a": "2"}, {"X-A": strings.Repeat("a", 9000)}, many,
	} {
		if err := p.CheckHeaders(custom); err == nil || !strings.HasPrefix(err.Error(), "headers") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%.40q: %v", custom, err)
		}
	}
}
