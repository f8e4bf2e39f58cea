package profile

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"time"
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

// sign returns the value of the signature header.
func (sc scheme) sign(s Secrets, now time.Time, id, timestamp string, body []byte) (string, error) {
	standard := sc == standardHMAC || sc == standardEd25519

	prefix := make([]byte, 0, 64)
	if standard {
		prefix = append(append(prefix, id...), '.')
	}
	prefix = append(append(prefix, timestamp...), '.')

	out := make([]byte, 0, 192)
	if sc == timestampedHMAC {
		out = append(append(out, "t="...), timestamp...)
	}
	for i, secret := range s.signers(now, sc != bareHMAC) {
		if secret == "" {
			break
		}
		if standard && i > 0 {
			out = append(out, ' ')
		}
		switch sc {
		case standardHMAC:
			key, err := standardKey(secret)
			if err != nil {
				return "", err
			}
			out = base64.StdEncoding.AppendEncode(append(out, "v1,"...), mac(key, prefix, body))
		case standardEd25519:
			key, err := privateKey(secret)
			if err != nil {
				return "", err
			}
			out = base64.StdEncoding.AppendEncode(append(out, "v1a,"...), ed25519.Sign(key, slices.Concat(prefix, body)))
		case timestampedHMAC:
			out = hex.AppendEncode(append(out, ",v1="...), mac([]byte(secret), prefix, body))
		default:
			out = hex.AppendEncode(out, mac([]byte(secret), prefix, body))
		}
	}
	return string(out), nil
}

func mac(key, prefix, body []byte) []byte {
	h := hmac.New(sha256.New, key)
	h.Write(prefix)
	h.Write(body)
	return h.Sum(nil)
}
