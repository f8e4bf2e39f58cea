package monitor

import (
	"crypto/tls"
	"errors"
)

// Untrusted reports whether a server's certificate was rejected. At start that is a wrong setting, not an outage.
func Untrusted(err error) bool { return errors.As(err, new(*tls.CertificateVerificationError)) }
