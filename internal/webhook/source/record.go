package source

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/jsontext"
)

// Record is a Kafka record as a producer wrote it.
type Record struct {
	Topic      string
	Key, Value []byte
	Headers    []event.Header
}

// Reader decodes records.
type Reader struct {
	// Registry is nil if none is configured.
	Registry Registry
}

func noRegistry(f Frame) error {
	return fmt.Errorf("it is Avro or Protobuf behind a schema registry's ID (%s); set --schema-registry-url on fanout and ingest to read it", f.Schema)
}

// Value returns a record's value as JSON, and whether Kafka Connect's wrapper was taken off it.
func (d Reader) Value(r *Record, format Format) (json []byte, wrapped bool, err error) {
	frame, framed := findFrame(r.Value, r.Headers, valueSchemaHeader)
	binary := format == Avro || format == Protobuf
	switch {
	case r.Value == nil:
		return nil, false, event.ErrTombstone
	case binary && !framed:
		return nil, false, fmt.Errorf("the format is %s, but the record has no schema's ID, as a prefix or in the header %s", format, valueSchemaHeader)
	case framed && format != JSON && d.Registry != nil:
		if json, err = d.Registry.Decode(frame, format); err != nil {
			return nil, false, err
		}
		return event.ReadJSON(json, nil)
	case binary:
		return nil, false, noRegistry(frame)
	}
	json, wrapped, err = event.ReadJSON(r.Value, r.Headers)
	if err != nil && framed && format != JSON && !bytes.HasPrefix(frame.Payload, []byte("{")) {
		err = noRegistry(frame)
	}
	return json, wrapped, err
}

// Key returns a record's key as JSON: what its schema or its JSON text makes of it, or else a string, or null.
func (d Reader) Key(r *Record) ([]byte, error) {
	if r.Key == nil {
		return []byte("null"), nil
	}
	text := r.Key
	frame, framed := findFrame(r.Key, r.Headers, keySchemaHeader)
	decode := framed && d.Registry != nil
	if decode {
		var err error
		if text, err = d.Registry.Decode(frame, Auto); err != nil {
			return nil, err
		}
	}
	// A key such as 007 or 1e5 is a name, and not a number.
	if decode || framed || bytes.IndexAny(text, `{["`) == 0 {
		json, _, err := event.ReadJSON(text, nil)
		switch {
		case err == nil || decode:
			return json, err
		case framed:
			return nil, noRegistry(frame)
		}
	}
	return jsontext.AppendString(nil, keyText(r.Key)), nil
}

// keyText is a key that is text, or else the hex digits of its bytes. One too long for an event's key is hashed.
func keyText(key []byte) string {
	text := event.PlainText(key)
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) }) {
		text = hex.EncodeToString(key)
	}
	if event.ValidateKey(text) != nil {
		sum := sha256.Sum256(key)
		return hex.EncodeToString(sum[:])
	}
	return text
}

// Headers returns a record's headers as a JSON object of strings. Of those with one name the last counts.
func (Reader) Headers(r *Record) []byte {
	json := []byte{'{'}
	for _, h := range r.Headers {
		text := event.PlainText(h.Value)
		if h.Key == keySchemaHeader || h.Key == valueSchemaHeader || !utf8.ValidString(text) {
			text = hex.EncodeToString(h.Value)
		}
		json = jsontext.AppendString(jsontext.AppendName(json, strings.ToValidUTF8(h.Key, "\ufffd")), text)
	}
	return append(json, '}')
}

// Event reads a record that needs no mapping, because it is an event in one of the forms, as JSON or behind a schema.
func (d Reader) Event(r *Record, forms event.Settings) (event.Event, error) {
	frame, framed := findFrame(r.Value, r.Headers, valueSchemaHeader)
	if !framed || d.Registry == nil || r.Value == nil {
		return forms.FromRecord(r.Key, r.Value, r.Headers)
	}
	// JSON behind a prefix is read without its schema, so it does not wait for the registry.
	if _, _, err := event.ReadJSON(r.Value, nil); err == nil && (!frame.inHeader || r.Value[0] == '{') {
		return forms.FromRecord(r.Key, r.Value, r.Headers)
	}
	json, err := d.Registry.Decode(frame, Auto)
	if err != nil {
		return event.Event{}, err
	}
	key := r.Key
	if _, framed := findFrame(key, r.Headers, keySchemaHeader); framed && forms.TenantFromKey {
		// The key matters only if nothing else names the tenant, and then the missing tenant is reported.
		if key, err = d.Key(r); errors.Is(err, ErrWait) {
			return event.Event{}, err
		}
	}
	headers := slices.DeleteFunc(slices.Clone(r.Headers), func(h event.Header) bool { return strings.EqualFold(h.Key, "content-type") })
	return forms.FromRecord(key, json, append(headers, event.Header{Key: "content-type", Value: []byte("application/json")}))
}
