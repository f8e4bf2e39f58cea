package event

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// Step 1: find the form of a message, from its headers alone.

// Settings say where a bare payload's tenant, type and ID are. An empty name turns that header off.
type Settings struct {
	TenantHeader  string `help:"Header that holds the tenant of a bare JSON payload." default:"tenant"`
	TypeHeader    string `help:"Header that holds the event type of a bare JSON payload." default:"type"`
	IDHeader      string `name:"id-header" help:"Header that holds the event ID of a bare JSON payload. Debezium's outbox router writes id." default:"id"`
	TenantFromKey bool   `help:"Take the tenant of a bare JSON payload from the record key when the tenant header is absent."`
}

// form is how a message carries its events.
type form uint8

const (
	// formSingle is exactly one JSON value: a Kafka record, or a request with a bare payload's type header.
	formSingle form = iota
	// formSeries is a request with any number of events, in arrays or one after another.
	formSeries
	// formBinaryCloudEvent has its attributes in headers and its data as the body.
	formBinaryCloudEvent
	// formTombstone is a Kafka record without a value.
	formTombstone
)

func (s Settings) findForm(m *message) form {
	hasSpecVersion := m.header("Ce-Specversion") != "" || !m.isRequest && m.header("ce_specversion") != ""
	switch {
	case hasSpecVersion && !m.contentType.isCloudEvents():
		return formBinaryCloudEvent // Before the tombstone: a CloudEvent without data has no value either.
	case !m.isRequest && m.body == nil:
		return formTombstone
	case !m.isRequest, m.header(s.TypeHeader) != "" && !m.contentType.isCloudEvents():
		return formSingle
	default:
		return formSeries
	}
}

// message is a Kafka record or an HTTP request. Reading both through it keeps their forms the same.
type message struct {
	body        []byte
	contentType contentType
	// tenant is the caller's fixed tenant, or empty.
	tenant string

	isRequest      bool
	requestHeaders http.Header

	recordKey     []byte
	recordHeaders []Header
}

// header returns a header's value, or "". Names match in any case; of a record's repeats the last counts,
// as in Kafka's own clients.
func (m *message) header(name string) string {
	if m.isRequest {
		return m.requestHeaders.Get(name)
	}
	for _, h := range slices.Backward(m.recordHeaders) {
		if len(h.Key) == len(name) && strings.EqualFold(h.Key, name) {
			return string(h.Value)
		}
	}
	return ""
}

func (m *message) attributePrefix() string {
	if m.isRequest {
		return "ce-"
	}
	return "ce_"
}

// attribute returns an attribute of a binary CloudEvent.
func (m *message) attribute(name string) string {
	if !m.isRequest {
		// Bridges from HTTP to Kafka leave the hyphen in.
		if value := m.header("ce_" + name); value != "" {
			return plainText(value)
		}
		return plainText(m.header("ce-" + name))
	}
	value := plainText(m.header("ce-" + name))
	// The HTTP binding percent-encodes, but not every SDK does.
	if decoded, err := url.PathUnescape(value); err == nil {
		return decoded
	}
	return value
}

// contentType is a declared media type, in lower case. Clients often declare a wrong one by default, curl among
// them, so it decides only what the bytes cannot.
type contentType string

func parseContentType(header string) contentType { return contentType(strings.ToLower(header)) }

func (c contentType) media() string {
	media, _, _ := strings.Cut(string(c), ";")
	return strings.TrimSpace(media)
}

func (c contentType) isCloudEvents() bool {
	return strings.HasPrefix(c.media(), "application/cloudevents")
}

func (c contentType) isJSON() bool { return strings.HasSuffix(c.media(), "json") }

func (c contentType) isText() bool {
	media := c.media()
	return !c.isJSON() && (strings.HasPrefix(media, "text/") || strings.HasSuffix(media, "xml"))
}
