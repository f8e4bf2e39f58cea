package profile

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// headerNames says under which name each fact is sent. An empty name leaves the fact out.
type headerNames struct {
	signature, timestamp, eventType, eventID, deliveryID, attempt string
}

// brandMark stands for the brand in a built-in profile's header names.
const brandMark = "*"

func (n *headerNames) all() []*string {
	return []*string{&n.signature, &n.timestamp, &n.eventType, &n.eventID, &n.deliveryID, &n.attempt}
}

// fillIn puts the brand into the names, as it is spelled.
func (n *headerNames) fillIn(brand string) {
	for _, name := range n.all() {
		*name = strings.Replace(*name, brandMark, brand, 1)
	}
}

// SignatureHeader names the header that holds the signature. It is empty when the body does.
func (p *Profile) SignatureHeader() string { return p.headers.signature }

// TimestampHeader names the header that holds the time of signing alone, if one does.
func (p *Profile) TimestampHeader() string { return p.headers.timestamp }

// DeliveryIDHeader names the header that holds the delivery's ID, if one does.
func (p *Profile) DeliveryIDHeader() string { return p.headers.deliveryID }

const (
	maxCustomHeaders     = 20
	maxHeaderNameLength  = 128
	maxCustomHeaderBytes = 8 << 10
)

// CheckHeaders reports whether an endpoint may add these headers to its requests. Values are often credentials, so no
// error repeats one.
func (p *Profile) CheckHeaders(custom map[string]string) error {
	if len(custom) > maxCustomHeaders {
		return fmt.Errorf("headers has %d entries; at most %d are allowed", len(custom), maxCustomHeaders)
	}
	seen := make(map[string]string, len(custom))
	size := 0
	for _, name := range slices.Sorted(maps.Keys(custom)) {
		if len(name) > maxHeaderNameLength || !httpguts.ValidHeaderFieldName(name) {
			return fmt.Errorf("headers: %.40q is not a header name of 1 to %d letters, digits and hyphens", name, maxHeaderNameLength)
		}
		canonical := http.CanonicalHeaderKey(name)
		switch {
		case p.ownsHeader(name):
			return fmt.Errorf("headers: %q is set by the profile %q and cannot be replaced", name, p.Name)
		case isTransportHeader(canonical):
			return fmt.Errorf("headers: %q controls the connection or the framing of the body and cannot be set", name)
		case seen[canonical] != "":
			return fmt.Errorf("headers: %q and %q are the same header; give it once", seen[canonical], name)
		case !httpguts.ValidHeaderFieldValue(custom[name]):
			return fmt.Errorf("headers: the value of %q has a line break or another control character", name)
		}
		seen[canonical] = name
		size += len(name) + len(custom[name])
	}
	if size > maxCustomHeaderBytes {
		return fmt.Errorf("headers take %d bytes; at most %d are allowed", size, maxCustomHeaderBytes)
	}
	return nil
}

func (p *Profile) ownsHeader(name string) bool {
	n := &p.headers
	own := [...]string{"Content-Type", "traceparent", "tracestate", n.signature, n.timestamp, n.eventType, n.eventID, n.deliveryID, n.attempt}
	return slices.ContainsFunc(own[:], func(own string) bool { return strings.EqualFold(own, name) })
}

func isTransportHeader(canonical string) bool {
	switch canonical {
	case "Host", "Content-Length", "Content-Encoding", "Transfer-Encoding", "Connection", "Keep-Alive", "Te", "Trailer",
		"Upgrade", "Expect", "Http2-Settings":
		return true
	}
	return strings.HasPrefix(canonical, "Proxy-")
}
