package profile

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"hash"
	"slices"
	"sync/atomic"
)

// scheme is what gets signed, with which algorithm, and how the result is written.
type scheme int

const (
	timestampedHMAC scheme = iota // t=<ts>,v1=<hex>
	bareHMAC                      // <hex>
	inlineHMAC                    // <hex>, inside the body
	standardHMAC                  // v1,<base64>
	standardEd25519               // v1a,<base64>
)

// key is one secret, ready to sign with.
type key struct {
	// Either secret or private is set, unless err is.
	secret  []byte
	private ed25519.PrivateKey
	err     error
	// spare is an HMAC of the secret that nobody is using. Making one costs as much as signing a small body.
	spare atomic.Pointer[keyedHash]
}

type keyedHash struct{ hash.Hash }

func (k *key) open(sc scheme, secret string) {
	switch {
	case secret == "":
		k.err = errors.New("the endpoint has no secret to sign with")
	case sc == standardHMAC:
		k.secret, k.err = standardKey(secret)
	case sc == standardEd25519:
		k.private, k.err = privateKey(secret)
	default:
		k.secret = []byte(secret)
	}
}

// appendSignature signs the prefix followed by the body, and appends the result in the given encoding.
func (k *key) appendSignature(out, prefix []byte, body *Body, encode func(out, raw []byte) []byte) []byte {
	if k.private != nil {
		return encode(out, ed25519.Sign(k.private, slices.Concat(prefix, body[0], body[1], body[2])))
	}
	h := k.spare.Swap(nil)
	if h == nil {
		h = &keyedHash{hmac.New(sha256.New, k.secret)}
	} else {
		h.Reset()
	}
	h.Write(prefix)
	for _, part := range body {
		h.Write(part)
	}
	out = encode(out, h.Sum(nil))
	k.spare.Store(h)
	return out
}

// appendSignatures appends the value of the signature header to text, which is "<id>.<timestamp>.".
func (sc scheme) appendSignatures(text []byte, timestampAt int, body *Body, keys ...*key) []byte {
	withID, stamped := text, text[timestampAt:]
	if sc == timestampedHMAC {
		text = append(append(text, "t="...), stamped[:len(stamped)-1]...)
	}
	for i, k := range keys {
		if k == nil {
			break
		}
		if i > 0 && sc != timestampedHMAC {
			text = append(text, ' ')
		}
		switch sc {
		case standardHMAC:
			text = k.appendSignature(append(text, "v1,"...), withID, body, base64.StdEncoding.AppendEncode)
		case standardEd25519:
			text = k.appendSignature(append(text, "v1a,"...), withID, body, base64.StdEncoding.AppendEncode)
		case timestampedHMAC:
			text = k.appendSignature(append(text, ",v1="...), stamped, body, hex.AppendEncode)
		default:
			text = k.appendSignature(text, stamped, body, hex.AppendEncode)
		}
	}
	return text
}
