// Package keyring encrypts stored secrets under the master key, and still opens those sealed under earlier keys, so
// that the key can be rotated without downtime.
//
// A sealed value is a format byte (1), an 8-byte key ID, a 12-byte random nonce, and the AES-256-GCM ciphertext with its
// tag. The format byte, the key ID and the caller's context are authenticated with it.
package keyring

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
)

const (
	format       = 1
	idSize       = 8
	prefixSize   = 1 + idSize
	minKeyLength = 32
)

// ErrUnknownKey means that a value was sealed under a master key that the keyring does not hold.
var ErrUnknownKey = errors.New("encrypted with a master key that is neither the current one nor a previous one")

// Keyring seals with one master key and opens with several. It is safe for concurrent use.
type Keyring struct {
	keys []key // the current one first
}

type key struct {
	master []byte
	prefix []byte // starts every value sealed under this key
	aead   cipher.AEAD
}

// Generate returns a new master key.
func Generate() string {
	var b [32]byte
	rand.Read(b[:])
	return hex.EncodeToString(b[:])
}

// New makes a keyring. Space around a key is ignored, because keys read from files usually end in a line break, and so
// are empty previous keys.
func New(current string, previous []string) (*Keyring, error) {
	first, err := newKey(current)
	if err != nil {
		return nil, fmt.Errorf("the master key %w", err)
	}
	keys := []key{first}
	for i, text := range previous {
		if strings.TrimSpace(text) == "" {
			continue
		}
		k, err := newKey(text)
		if err != nil {
			return nil, fmt.Errorf("previous master key %d %w", i+1, err)
		}
		keys = append(keys, k)
	}
	return &Keyring{keys: keys}, nil
}

func newKey(text string) (key, error) {
	master := []byte(strings.TrimSpace(text))
	if len(master) < minKeyLength {
		return key{}, fmt.Errorf("has %d characters and needs at least %d; make one with `openssl rand -hex 32`",
			len(master), minKeyLength)
	}
	block, err := aes.NewCipher(expand(master, "seal"))
	if err != nil {
		return key{}, fmt.Errorf("is unusable: %w", err)
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return key{}, fmt.Errorf("is unusable: %w", err)
	}
	prefix := append([]byte{format}, expand(master, "id")[:idSize]...)
	return key{master: master, prefix: prefix, aead: aead}, nil
}

func expand(master []byte, label string) []byte {
	sub, err := hkdf.Key(sha256.New, master, nil, "hookflume/1/"+label, 32)
	if err != nil {
		panic(err) // HKDF refuses only lengths, and newKey has checked the one that varies
	}
	return sub
}

// Seal encrypts plain under the current key. The context names the value's place, such as a row and column: the value
// opens only with the same context, so it cannot be moved to another row.
func (r *Keyring) Seal(plain []byte, context string) []byte {
	k := r.keys[0]
	return k.aead.Seal(slices.Clone(k.prefix), nil, plain, k.bound(context))
}

// Open decrypts what Seal made with the same context.
func (r *Keyring) Open(sealed []byte, context string) ([]byte, error) {
	if len(sealed) < prefixSize {
		return nil, errors.New("the sealed value is cut short")
	}
	if sealed[0] != format {
		return nil, fmt.Errorf("the encrypted value has format %d, and this version reads only format %d", sealed[0], format)
	}
	for _, k := range r.keys {
		if !bytes.HasPrefix(sealed, k.prefix) {
			continue
		}
		plain, err := k.aead.Open(nil, nil, sealed[prefixSize:], k.bound(context))
		if err != nil {
			return nil, fmt.Errorf("the encrypted value is damaged or does not belong to %q", context)
		}
		return plain, nil
	}
	return nil, fmt.Errorf("%w (key ID %x)", ErrUnknownKey, sealed[1:prefixSize])
}

// IsCurrent reports whether a value was sealed under the current key. Others need sealing again before the previous
// keys are dropped.
func (r *Keyring) IsCurrent(sealed []byte) bool {
	return bytes.HasPrefix(sealed, r.keys[0].prefix)
}

// Derive returns a 32-byte key for one purpose. It changes when the current key does, and reveals nothing about that
// key or about other purposes.
func (r *Keyring) Derive(purpose string) []byte {
	return expand(r.keys[0].master, "derive/"+purpose)
}

func (k key) bound(context string) []byte {
	return slices.Concat(k.prefix, []byte(context))
}
