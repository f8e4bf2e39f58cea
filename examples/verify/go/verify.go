package main

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"
)

func fresh(timestamp string) bool {
	seconds, err := strconv.ParseInt(timestamp, 10, 64)
	return err == nil && time.Since(time.Unix(seconds, 0)).Abs() <= 5*time.Minute
}

func sign(key []byte, message string) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(message))
	return mac.Sum(nil)
}

func matchesHex(signature, secret, message string) bool {
	return hmac.Equal([]byte(signature), []byte(hex.EncodeToString(sign([]byte(secret), message))))
}

// verifyDefault serves the profiles default and partner.
func verifyDefault(header http.Header, body []byte, secret, brand string) bool {
	parts := strings.Split(header.Get("X-"+brand+"-Signature"), ",")
	timestamp := strings.TrimPrefix(parts[0], "t=")
	for _, part := range parts[1:] {
		if signature, ok := strings.CutPrefix(part, "v1="); ok && matchesHex(signature, secret, timestamp+"."+string(body)) {
			return fresh(timestamp)
		}
	}
	return false
}

func verifySplit(header http.Header, body []byte, secret, brand string) bool {
	timestamp := header.Get("X-" + brand + "-Timestamp")
	return fresh(timestamp) && matchesHex(header.Get("X-"+brand+"-Signature"), secret, timestamp+"."+string(body))
}

func verifyInline(body []byte, secret string) bool {
	var message struct {
		Signature string
		Timestamp int64 // microseconds
		Data      string
	}
	return json.Unmarshal(body, &message) == nil &&
		fresh(strconv.FormatInt(message.Timestamp/1e6, 10)) &&
		matchesHex(message.Signature, secret, strconv.FormatInt(message.Timestamp, 10)+message.Data)
}

func verifyStandard(header http.Header, body []byte, secret string) bool {
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(secret, "whsec_"))
	return err == nil && anyStandardSignature(header, body, "v1,", func(message string, signature []byte) bool {
		return hmac.Equal(signature, sign(key, message))
	})
}

func verifyEd25519(header http.Header, body []byte, publicKey string) bool {
	key, err := base64.StdEncoding.DecodeString(strings.TrimPrefix(publicKey, "whpk_"))
	if err != nil || len(key) != ed25519.PublicKeySize {
		return false
	}
	return anyStandardSignature(header, body, "v1a,", func(message string, signature []byte) bool {
		return ed25519.Verify(key, []byte(message), signature)
	})
}

func anyStandardSignature(header http.Header, body []byte, version string, valid func(string, []byte) bool) bool {
	timestamp := header.Get("webhook-timestamp")
	message := header.Get("webhook-id") + "." + timestamp + "." + string(body)
	for entry := range strings.FieldsSeq(header.Get("webhook-signature")) {
		encoded, ok := strings.CutPrefix(entry, version)
		if signature, err := base64.StdEncoding.DecodeString(encoded); ok && err == nil && valid(message, signature) {
			return fresh(timestamp)
		}
	}
	return false
}
