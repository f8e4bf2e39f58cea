package servers

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"time"
)

// identity is a certificate and its key. Each start makes new ones, so none
// expires in a folder.
type identity struct {
	certificate     *x509.Certificate
	key             *ecdsa.PrivateKey
	certPEM, keyPEM []byte
}

func newAuthority() (identity, error) {
	return newIdentity(&x509.Certificate{
		Subject: pkix.Name{CommonName: "Hookflume local CA"},
		IsCA:    true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil)
}

// issue makes a certificate for loopback that serves a client or a server.
func (ca identity) issue(name string) (identity, error) {
	return newIdentity(&x509.Certificate{
		Subject:  pkix.Name{CommonName: name},
		DNSNames: []string{"localhost"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, &ca)
}

// Certificates are PEM texts: a new authority, and an ECDSA certificate of its for a server or a client on this machine.
type Certificates struct{ CA, Cert, Key string }

// LoopbackCertificates makes a set.
func LoopbackCertificates() (Certificates, error) {
	ca, err := newAuthority()
	if err != nil {
		return Certificates{}, err
	}
	issued, err := ca.issue("localhost")
	return Certificates{string(ca.certPEM), string(issued.certPEM), string(issued.keyPEM)}, err
}

// newIdentity signs with issuer, or with the new key itself if that is nil.
func newIdentity(template *x509.Certificate, issuer *identity) (identity, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return identity{}, err
	}
	if issuer == nil {
		issuer = &identity{certificate: template, key: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().AddDate(1, 0, 0)
	certDER, err := x509.CreateCertificate(rand.Reader, template, issuer.certificate, key.Public(), issuer.key)
	if err != nil {
		return identity{}, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return identity{}, err
	}
	certificate, err := x509.ParseCertificate(certDER)
	return identity{
		certificate: certificate, key: key,
		certPEM: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}),
		keyPEM:  pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}),
	}, err
}
