package profile

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

// Secrets are an endpoint's signing secrets, as shown to its owner.
type Secrets struct {
	Current string
	// Previous, if set, is the secret before a rotation. It signs until PreviousUntil.
	Previous      string
	PreviousUntil time.Time
}

type secretStyle int

const (
	hexSecret secretStyle = iota
	prefixedHexSecret
	base64Secret
	ed25519Secret
)

const (
	secretPrefix     = "whsec_"
	privateKeyPrefix = "whsk_"
	publicKeyPrefix  = "whpk_"
	maxSecretLength  = 1024
)

// NewSecret returns a secret of 256 random bits in the profile's style.
func (p *Profile) NewSecret() string {
	var b [32]byte
	rand.Read(b[:])
	switch p.secrets {
	case prefixedHexSecret:
		return secretPrefix + hex.EncodeToString(b[:])
	case base64Secret:
		return secretPrefix + base64.StdEncoding.EncodeToString(b[:])
	case ed25519Secret:
		return privateKeyPrefix + base64.StdEncoding.EncodeToString(b[:])
	default:
		return hex.EncodeToString(b[:])
	}
}

// CheckSecret reports whether the profile can sign with a caller's own secret. It does not judge strength: someone
// moving from another sender must be able to keep what their receivers already hold.
func (p *Profile) CheckSecret(secret string) error {
	if secret == "" || len(secret) > maxSecretLength {
		return fmt.Errorf("secret must be 1 to %d bytes long", maxSecretLength)
	}
	if !utf8.ValidString(secret) || strings.ContainsFunc(secret, unicode.IsControl) {
		return errors.New("secret must be text without line breaks or other control characters")
	}
	var err error
	switch p.secrets {
	case base64Secret:
		_, err = standardKey(secret)
	case ed25519Secret:
		_, err = privateKey(secret)
	}
	return err
}

// PublicKey returns the key that receivers verify with when the profile signs with Ed25519, and otherwise "".
func (p *Profile) PublicKey(secret string) string {
	if p.secrets != ed25519Secret {
		return ""
	}
	key, err := privateKey(secret)
	if err != nil {
		return ""
	}
	return publicKeyPrefix + base64.StdEncoding.EncodeToString(key[ed25519.SeedSize:])
}

func standardKey(secret string) ([]byte, error) {
	key, err := decodeKey(secret, secretPrefix)
	if err != nil || len(key) == 0 {
		return nil, errors.New("secret must be base64, optionally after whsec_, because Standard Webhooks signs with the decoded bytes")
	}
	return key, nil
}

// privateKey accepts both common forms of an Ed25519 key: the seed alone, and the seed followed by the public key.
func privateKey(secret string) (ed25519.PrivateKey, error) {
	raw, err := decodeKey(secret, privateKeyPrefix)
	if err != nil || (len(raw) != ed25519.SeedSize && len(raw) != ed25519.PrivateKeySize) {
		return nil, errors.New("secret must be whsk_ and the base64 of an Ed25519 private key of 32 or 64 bytes")
	}
	key := ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize])
	if !bytes.HasPrefix(key, raw) {
		return nil, errors.New("secret is not an Ed25519 private key: its second half is not the public key of its first")
	}
	return key, nil
}

func decodeKey(secret, prefix string) ([]byte, error) {
	return base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimPrefix(secret, prefix), "="))
}
