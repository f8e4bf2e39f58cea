package event

import "encoding/json"

// Step 5: remove what Kafka Connect and other serializers put around a value.

// unwrap undoes Kafka Connect's JsonConverter: its wrapper, and the string that it makes of an outbox table's
// JSON column. A string that does not hold an object or an array is a value in its own right.
func (d *document) unwrap() *Error {
	if d.isConnectWrapper() {
		if err := d.scan(d.text, d.members[memberPayload].start); err != nil {
			return err
		}
	}
	if d.text[d.start] != '"' {
		return nil
	}
	var inner document
	if inner.scanOnly(unquote(d.bytes())) == nil && (inner.text[inner.start] == '{' || inner.text[inner.start] == '[') {
		*d = inner
		d.unquoted = true
	}
	return nil
}

// isConnectWrapper reports whether the document is {"schema": ..., "payload": ...} as Kafka Connect's
// JsonConverter writes it: nothing else, and a schema that is null or has Connect's "type" and "optional".
func (d *document) isConnectWrapper() bool {
	if d.size != 2 || !d.has(memberSchema) || !d.has(memberPayload) {
		return false
	}
	schema := d.get(memberSchema)
	if schema == nil {
		return true
	}
	var described struct {
		Type     string `json:"type"`
		Optional *bool  `json:"optional"`
	}
	return json.Unmarshal(schema, &described) == nil && described.Type != "" && described.Optional != nil
}

// anchor puts a fault at start, where the document began before unwrap, if it has no place in the input.
func (d *document) anchor(err *Error, start int) *Error {
	if d.unquoted || err.offset == noOffset {
		err.offset = start
	}
	return err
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
