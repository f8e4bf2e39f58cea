package event

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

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

func (m *message) isBinaryCloudEvent() bool {
	marked := m.header("Ce-Specversion") != "" || !m.isRequest && m.header("ce_specversion") != ""
	return marked && !m.contentType.isCloudEvents()
}

// trace returns the trace context in the message's own headers.
func (m *message) trace() (parent, state string) {
	if parent = plainText(m.header("Traceparent")); parent == "" {
		return "", ""
	}
	if m.isRequest {
		return parent, strings.Join(m.requestHeaders.Values("Tracestate"), ",")
	}
	return parent, plainText(m.header("tracestate"))
}

// plainText undoes what serializers do to a string in a header or a key: JSON's quotes, Kafka Connect's wrapper
// and a schema registry's prefix.
func plainText(value string) string {
	if value == "" || value[0] != '"' && value[0] != '{' && value[0] != 0 {
		return value
	}
	text, _ := cutRegistryPrefix([]byte(value))
	var d document
	if d.scanOnly(text) != nil {
		return value
	}
	raw := d.bytes()
	if d.isConnectWrapper() {
		raw = d.get(memberPayload)
	}
	switch {
	case raw == nil:
		return ""
	case raw[0] == '"':
		return string(unquote(raw))
	default:
		return string(raw)
	}
}
