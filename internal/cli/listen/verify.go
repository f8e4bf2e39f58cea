package listen

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// tolerance is how far a signature's time may be from the receiver's clock.
const tolerance = 5 * time.Minute

var errMismatch = errors.New("the signature does not match: the secret is wrong, or the request was changed")

// Verify checks a request as a receiver would, in whichever layout and under whichever brand it is signed. The secret
// is the endpoint's, or its whpk_ public key. It shares no code with the sender, so that agreement means something.
func Verify(header http.Header, body []byte, secret string, now time.Time) error {
	if secret == "" {
		return errors.New("there is no secret to verify with")
	}
	signedAt, err := verifySignature(header, body, secret)
	if err != nil {
		return err
	}
	if off := now.Sub(signedAt).Abs(); off > tolerance {
		return fmt.Errorf("the signature's time is %s away from this clock", off.Round(time.Second))
	}
	return nil
}

func verifySignature(header http.Header, body []byte, secret string) (signedAt time.Time, err error) {
	if prefix := standardPrefix(header); prefix != "" {
		return verifyStandard(header, prefix, body, secret)
	}
	if strings.HasPrefix(secret, "whpk_") {
		return time.Time{}, errors.New("a public key verifies only webhook-signature, which the request lacks")
	}
	prefix := brandPrefix(header)
	if prefix == "" {
		return verifyInline(body, secret)
	}

	value := header.Get(prefix + "Signature")
	timestamp, signatures := header.Get(prefix+"Timestamp"), []string{value}
	if rest, ok := strings.CutPrefix(value, "t="); ok {
		parts := strings.Split(rest, ",v1=")
		timestamp, signatures = parts[0], parts[1:]
	}
	want := hex.EncodeToString(mac([]byte(secret), timestamp+"."+string(body)))
	if !slices.ContainsFunc(signatures, func(got string) bool { return hmac.Equal([]byte(got), []byte(want)) }) {
		return time.Time{}, errMismatch
	}
	return parseSeconds(timestamp)
}

// brandPrefix returns the "X-Brand-" of a request's headers, or "". An endpoint's custom headers may end in -Signature
// too, so it takes the prefix that also has the event's type.
func brandPrefix(header http.Header) string {
	for name := range header {
		prefix, ok := strings.CutSuffix(name, "Signature")
		if ok && strings.HasPrefix(prefix, "X-") && header.Get(prefix+"Event") != "" {
			return prefix
		}
	}
	return ""
}

// standardPrefix returns the "Webhook-" of a Standard Webhooks request, or what its profile has in its place, or "".
func standardPrefix(header http.Header) string {
	for name := range header {
		prefix, ok := strings.CutSuffix(name, "Signature")
		if ok && (prefix == "Webhook-" || header.Get(prefix+"Id") != "" && strings.HasPrefix(header.Get(name), "v1")) {
			return prefix
		}
	}
	return ""
}

func verifyStandard(header http.Header, prefix string, body []byte, secret string) (time.Time, error) {
	encoded, isPublic := strings.CutPrefix(strings.TrimPrefix(secret, "whsec_"), "whpk_")
	key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if err != nil || len(key) == 0 || isPublic && len(key) != ed25519.PublicKeySize {
		return time.Time{}, errors.New("the request follows Standard Webhooks, so it needs a whsec_ secret or a whpk_ public key")
	}
	timestamp := header.Get(prefix + "Timestamp")
	signed := header.Get(prefix+"Id") + "." + timestamp + "." + string(body)
	want := mac(key, signed)
	for entry := range strings.FieldsSeq(header.Get(prefix + "Signature")) {
		version, text, _ := strings.Cut(entry, ",")
		got, err := base64.StdEncoding.DecodeString(text)
		if err != nil {
			continue
		}
		if isPublic && version == "v1a" && ed25519.Verify(key, []byte(signed), got) ||
			!isPublic && version == "v1" && hmac.Equal(got, want) {
			return parseSeconds(timestamp)
		}
	}
	return time.Time{}, errMismatch
}

func verifyInline(body []byte, secret string) (time.Time, error) {
	var inline struct {
		Signature string `json:"signature"`
		Timestamp int64  `json:"timestamp"`
		Data      string `json:"data"`
	}
	if json.Unmarshal(body, &inline) != nil || inline.Signature == "" {
		return time.Time{}, errors.New("the request has no signature, in its headers or in its body")
	}
	want := hex.EncodeToString(mac([]byte(secret), strconv.FormatInt(inline.Timestamp, 10)+inline.Data))
	if !hmac.Equal([]byte(inline.Signature), []byte(want)) {
		return time.Time{}, errMismatch
	}
	return time.UnixMicro(inline.Timestamp), nil
}

func parseSeconds(timestamp string) (time.Time, error) {
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil {
		return time.Time{}, errors.New("the signature's time is not a number of seconds")
	}
	return time.Unix(seconds, 0), nil
}

func mac(key []byte, signed string) []byte {
	h := hmac.New(sha256.New, key)
	h.Write([]byte(signed))
	return h.Sum(nil)
}
