package pass_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/portal/pass"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

func signer(t *testing.T, masterKey, adminKey string) pass.Signer {
	keys, err := keyring.New(strings.Repeat(masterKey, 32), nil)
	if err != nil {
		t.Fatal(err)
	}
	return pass.NewSigner(keys, adminKey)
}

func TestATokenHoldsOnlyAsItWasSigned(t *testing.T) {
	s, now, grant := signer(t, "m", "a"), time.Unix(1e9, 0), pass.Pass{Tenant: "acme", ReadOnly: true}
	token := s.Sign(pass.TenantLink, grant, now.Add(time.Second))
	if got, err := signer(t, "m", "a\n").Check(pass.TenantLink, token, now); err != nil || got != grant {
		t.Fatalf("another copy reads %+v, %v", got, err)
	}
	if _, err := s.Check(pass.TenantLink, token, now.Add(time.Second)); !errors.Is(err, pass.ErrExpired) {
		t.Errorf("at its end: %v", err)
	}
	refuse := func(s pass.Signer, use pass.Use, token string) {
		t.Helper()
		if _, err := s.Check(use, token, now); !errors.Is(err, pass.ErrInvalid) {
			t.Errorf("%q as a %s: %v", token, use, err)
		}
	}
	refuse(signer(t, "other", "a"), pass.TenantLink, token)
	refuse(signer(t, "m", "other"), pass.TenantLink, token)
	for _, use := range []pass.Use{pass.TenantSession, pass.OperatorLink, pass.OperatorSession} {
		refuse(s, use, token)
	}
	for i := range token {
		refuse(s, pass.TenantLink, token[:i])
		refuse(s, pass.TenantLink, token[:i]+string(token[i]^1)+token[i+1:])
	}
}
