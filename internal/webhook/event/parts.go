package event

import "time"

// What follows is for a source's mapping, which puts an event together from a record that is not one.

// ReadJSON returns the one JSON value in a record's value, in any encoding that FromRecord reads. It reports whether
// Kafka Connect's wrapper was taken off.
func ReadJSON(value []byte, headers []Header) (json []byte, wrapped bool, err error) {
	m := message{recordHeaders: headers}
	text, enc, fault := decodeText(value, parseContentType(m.header("content-type")))
	if fault != nil {
		return nil, false, fault
	}
	var d document
	if fault = d.scanOnly(text); fault == nil {
		wrapped = d.isConnectWrapper()
		fault = d.unwrap()
	}
	if fault != nil {
		return nil, false, fault.locate(text, enc)
	}
	return d.bytes(), wrapped, nil
}

// CheckData checks that a text is one JSON value within an event's limits of size and depth.
func CheckData(data []byte) error {
	var d document
	fault := d.scanOnly(data)
	if fault == nil {
		_, fault = d.payload()
	}
	if fault != nil {
		return fault
	}
	return nil
}

// PlainText returns the string in a header or a key, without JSON's quotes or Kafka Connect's wrapper.
func PlainText(value []byte) string { return plainText(string(value)) }

// ParseTime reads RFC 3339, its common variations, and a count since the epoch in any unit.
func ParseTime(text string) (time.Time, error) { return parseTime(text) }

// ValidateID checks that an event ID is 1 to 128 printable ASCII characters.
func ValidateID(id string) error { return validateID(id) }

// ValidateKey checks that an event's key is UTF-8 of at most 1,024 bytes.
func ValidateKey(key string) error { return validateKey(key) }

// TraceFrom takes the trace context from a record's headers, if they have a valid one.
func (e *Event) TraceFrom(headers []Header) {
	m := message{recordHeaders: headers}
	e.setTrace(m.trace())
}
