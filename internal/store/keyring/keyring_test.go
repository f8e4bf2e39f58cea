package keyring_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"
	"testing"

	"github.com/hookflume/hookflume/internal/store/keyring"
)

func newRing(t *testing.T, current string, previous ...string) *keyring.Keyring {
	t.Helper()
	ring, err := keyring.New(current, previous)
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

// Databases hold values like this one, so it must open for ever. Python's cryptography package computed both constants.
func TestTheStoredFormatIsStable(t *testing.T) {
	const (
		golden  = "01c7a67d25a03600f5000102030405060708090a0be453fdb0a71dff58d444929b1d81c77c7df6bc3b1414204cc7f69e52"
		derived = "b165f54d519275de6441f002127c1eafd4492904565aadabdbbb1c9fe68f4db4"
	)
	ring := newRing(t, "0123456789abcdef0123456789abcdef")
	sealed, _ := hex.DecodeString(golden)
	if plain, err := ring.Open(sealed, "endpoint/1/secret"); err != nil || string(plain) != "whsec_golden" {
		t.Errorf("opened %q, %v", plain, err)
	}
	if again := ring.Seal([]byte("whsec_golden"), "endpoint/1/secret"); len(again) != len(sealed) || !bytes.HasPrefix(again, sealed[:9]) {
		t.Errorf("sealed as %x", again)
	}
	if got := hex.EncodeToString(ring.Derive("portal")); got != derived {
		t.Errorf("derived %s", got)
	}
}

func TestAValueOpensOnlyUnchangedAndInItsPlace(t *testing.T) {
	ring := newRing(t, keyring.Generate())
	for _, plain := range []string{"", "a secret of some length"} {
		sealed := ring.Seal([]byte(plain), "row 1")
		if bytes.Equal(sealed, ring.Seal([]byte(plain), "row 1")) {
			t.Error("sealing twice gave the same bytes")
		}
		if got, err := ring.Open(sealed, "row 1"); err != nil || string(got) != plain {
			t.Errorf("opened %q, %v", got, err)
		}
		if _, err := ring.Open(sealed, "row 2"); err == nil {
			t.Error("opened in another context")
		}
		for i := range sealed {
			changed := bytes.Clone(sealed)
			changed[i] ^= 1
			if _, err := ring.Open(changed, "row 1"); err == nil {
				t.Errorf("opened with byte %d changed", i)
			}
			if _, err := ring.Open(sealed[:i], "row 1"); err == nil {
				t.Errorf("opened when cut to %d bytes", i)
			}
		}
	}
}

func TestRotation(t *testing.T) {
	oldKey, newKey := keyring.Generate(), keyring.Generate()
	before, during, after := newRing(t, oldKey), newRing(t, newKey, "", oldKey+"\n"), newRing(t, newKey)

	sealed := before.Seal([]byte("secret"), "row")
	plain, err := during.Open(sealed, "row")
	if err != nil || during.IsCurrent(sealed) {
		t.Fatalf("during: %v, current %v", err, during.IsCurrent(sealed))
	}
	if _, err := after.Open(sealed, "row"); !errors.Is(err, keyring.ErrUnknownKey) {
		t.Errorf("without the old key: %v", err)
	}
	resealed := during.Seal(plain, "row")
	if got, err := after.Open(resealed, "row"); err != nil || string(got) != "secret" || !after.IsCurrent(resealed) {
		t.Errorf("after: %q, %v", got, err)
	}
	if key := during.Derive("a"); !bytes.Equal(key, after.Derive("a")) || bytes.Equal(key, before.Derive("a")) ||
		bytes.Equal(key, during.Derive("b")) {
		t.Error("a derived key must depend on the current key and the purpose, and on nothing else")
	}
}

func TestAShortKeyIsRefusedWithTheRemedy(t *testing.T) {
	_, current := keyring.New("hunter2", nil)
	_, previous := keyring.New(keyring.Generate(), []string{"hunter2"})
	for which, err := range map[string]error{"the master key": current, "previous master key 1": previous} {
		if err == nil || !strings.HasPrefix(err.Error(), which) || !strings.Contains(err.Error(), "openssl rand") ||
			strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", which, err)
		}
	}
}
