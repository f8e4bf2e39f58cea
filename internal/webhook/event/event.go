package event

import (
	"encoding/json"
	"time"
)

const (
	// MaxSize bounds the JSON text of one event, in bytes of UTF-8.
	MaxSize = 512 << 10
	// MaxRequestSize bounds a request's body, both as sent and once decompressed.
	MaxRequestSize = 16 << 20
	// MaxDepth bounds the nesting of an event's data. The envelope does not count, so it is the same in every form.
	MaxDepth = 128

	// OperatorTenant is the tenant of the events that Hookflume publishes about itself.
	OperatorTenant = "_hookflume"
)

// Event is a checked event. All its strings are valid UTF-8.
type Event struct {
	Tenant string
	Type   string
	// ID is empty when the producer gave none.
	ID  string
	Key string
	// Time is in UTC, and zero when the producer gave none.
	Time time.Time
	// Data is the JSON value byte for byte as published. It may share memory with the input it was read from.
	Data        []byte
	Traceparent string
	Tracestate  string
}

// Header is a Kafka record header. It converts to and from kgo.RecordHeader.
type Header struct {
	Key   string
	Value []byte
}

// Envelope returns the event as one JSON object. Trace context is not in it: see RecordHeaders.
func (e *Event) Envelope() []byte {
	const punctuationAndTime = 96
	b := make([]byte, 0, len(e.Tenant)+len(e.Type)+len(e.ID)+len(e.Key)+len(e.Data)+punctuationAndTime)
	b = appendString(append(b, `{"tenant":`...), e.Tenant)
	b = appendString(append(b, `,"type":`...), e.Type)
	if e.ID != "" {
		b = appendString(append(b, `,"id":`...), e.ID)
	}
	if !e.Time.IsZero() {
		b = e.Time.UTC().AppendFormat(append(b, `,"time":"`...), time.RFC3339Nano)
		b = append(b, '"')
	}
	if e.Key != "" {
		b = appendString(append(b, `,"key":`...), e.Key)
	}
	b = append(append(b, `,"data":`...), e.Data...)
	return append(b, '}')
}

// RecordHeaders returns the headers that carry the event's trace context, or nil without one.
func (e *Event) RecordHeaders() []Header {
	if e.Traceparent == "" {
		return nil
	}
	headers := []Header{{Key: "traceparent", Value: []byte(e.Traceparent)}}
	if e.Tracestate != "" {
		headers = append(headers, Header{Key: "tracestate", Value: []byte(e.Tracestate)})
	}
	return headers
}

// PartitionKey returns the record key that keeps the event in order: the tenant, then a space and the key if
// there is one. A tenant has no space, so two different pairs never give the same bytes.
func (e *Event) PartitionKey() []byte {
	if e.Key == "" {
		return []byte(e.Tenant)
	}
	return []byte(e.Tenant + " " + e.Key)
}

func appendString(b []byte, s string) []byte {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c == '"' || c == '\\' {
			escaped, _ := json.Marshal(s) // A string always encodes.
			return append(b, escaped...)
		}
	}
	return append(append(append(b, '"'), s...), '"')
}
