package egress

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

var (
	// ErrInvalidURL means that a text is not a URL that a request could be sent to.
	ErrInvalidURL = errors.New("invalid URL")
	// ErrUnsafeURL means that a URL is not HTTPS or leads to an address that is not public.
	ErrUnsafeURL = errors.New("unsafe URL")
)

const maxURLLength = 2048

// origin is what decides whether two requests may share a connection.
type origin struct {
	host  string // lower-case ASCII, without brackets
	port  uint16
	isTLS bool
	// identity is nil unless the endpoint has TLS settings of its own.
	identity *tls.Config
}

// target is a parsed URL.
type target struct {
	origin
	hostHeader string
	path       string // with the query
	user       *url.Userinfo
}

// parseTarget never repeats the URL in an error, because its query or user part may hold credentials.
func parseTarget(raw string) (target, error) {
	raw = strings.TrimSpace(raw)
	if len(raw) > maxURLLength {
		return target{}, fmt.Errorf("%w: it is longer than %d bytes", ErrInvalidURL, maxURLLength)
	}
	u, err := url.Parse(raw)
	if err != nil || u.Scheme == "" || !utf8.ValidString(raw) {
		return target{}, fmt.Errorf("%w: it must look like https://example.com/path", ErrInvalidURL)
	}
	if u.Scheme != "https" && u.Scheme != "http" {
		return target{}, errNotHTTPS
	}
	t := target{hostHeader: strings.TrimSuffix(u.Host, ":"), path: escapeUnprintable(u.RequestURI()), user: u.User}
	t.isTLS = u.Scheme == "https"
	if t.port, err = parsePort(u); err != nil {
		return target{}, fmt.Errorf("%w: %w", ErrInvalidURL, err)
	}
	if t.host, err = parseHost(u.Hostname()); err != nil {
		return target{}, err
	}
	if !isASCII(u.Host) {
		t.hostHeader = strings.TrimSuffix(t.host+":"+u.Port(), ":")
	}
	return t, nil
}

func parsePort(u *url.URL) (uint16, error) {
	fallback := "80"
	if u.Scheme == "https" {
		fallback = "443"
	}
	port, err := strconv.ParseUint(cmp.Or(u.Port(), fallback), 10, 16)
	if err != nil || port == 0 {
		return 0, errors.New("the port must be from 1 to 65535")
	}
	return uint16(port), nil
}

// parseHost returns an address or a name in the one spelling that the guard, the resolver and TLS all see.
func parseHost(host string) (string, error) {
	if strings.Contains(host, ":") && strings.Contains(host, "%") {
		return "", fmt.Errorf("%w: an address with a zone is not public", ErrUnsafeURL)
	}
	if !isASCII(host) {
		ascii, err := idna.Lookup.ToASCII(host)
		if err != nil {
			return "", fmt.Errorf("%w: the host is not a valid international name", ErrInvalidURL)
		}
		host = ascii
	}
	host = strings.ToLower(host)
	switch {
	case strings.Contains(host, ":") || endsInNumber(host):
		// Resolvers disagree about 2130706433, 0x7f.1 and 0177.0.0.1, so none of them is asked.
		if _, err := netip.ParseAddr(host); err != nil {
			return "", fmt.Errorf("%w: an IPv4 address must be four decimal numbers without leading zeros", ErrUnsafeURL)
		}
	case !isName(host):
		return "", fmt.Errorf("%w: the host is missing or is not a valid name", ErrInvalidURL)
	}
	return host, nil
}

func endsInNumber(host string) bool {
	host = strings.TrimSuffix(host, ".")
	last := host[strings.LastIndexByte(host, '.')+1:]
	if digits, ok := strings.CutPrefix(last, "0x"); ok {
		return strings.Trim(digits, "0123456789abcdef") == ""
	}
	return last != "" && strings.Trim(last, "0123456789") == ""
}

// isName reports whether host is a lower-case DNS name.
func isName(host string) bool {
	host = strings.TrimSuffix(host, ".")
	for label := range strings.SplitSeq(host, ".") {
		if label == "" || len(label) > 63 || strings.Trim(label, "abcdefghijklmnopqrstuvwxyz0123456789-_") != "" {
			return false
		}
	}
	return len(host) <= 253
}

func isASCII(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool { return r >= utf8.RuneSelf })
}

// escapeUnprintable percent-encodes the spaces and non-ASCII bytes that net/url leaves as they are in a query.
func escapeUnprintable(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return s
	}
	var b []byte
	for _, c := range []byte(s) {
		if c <= ' ' || c > '~' {
			b = fmt.Appendf(b, "%%%02X", c)
		} else {
			b = append(b, c)
		}
	}
	return string(b)
}
