package egress

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"strings"
	"syscall"
)

const mustOffer = "the receiver must offer TLS 1.3, or TLS 1.2 with ECDHE key exchange and AES-GCM or ChaCha20-Poly1305"

// tlsAdvice says what a receiver must change to get past a TLS error, or nothing if that is not known.
func tlsAdvice(err error) string {
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return "the receiver must present a certificate from a trusted authority, with its intermediate certificates"
	}
	if _, ok := errors.AsType[x509.HostnameError](err); ok {
		return "the receiver's certificate must list the URL's host among its subject alternative names"
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return "the receiver must renew its certificate"
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return "the receiver must replace its certificate"
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return "the receiver must serve HTTPS on this port"
	}
	// crypto/tls exports no type for an alert that it receives.
	says := func(text string) bool { return strings.Contains(err.Error(), text) }
	switch {
	case says("certificate required"), says("bad certificate"), says("unknown certificate"):
		return "the receiver demands a client certificate, and was given none that it accepts"
	case says("unrecognized name"):
		return "the receiver must have a certificate for the URL's host"
	case says("no application protocol"):
		return "the receiver must offer HTTP/1.1"
	case says("handshake failure"):
		return mustOffer + ", or it demands a client certificate"
	case says("protocol version"), says("insufficient security"), says("cipher suite"),
		errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET): // some servers hang up in place of an alert
		return mustOffer
	}
	return ""
}
