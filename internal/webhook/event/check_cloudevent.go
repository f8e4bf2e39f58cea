package event

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"strings"
	"unicode/utf8"
)

func checkSpecVersion(version string) *Error {
	if version != "1.0" && !strings.HasPrefix(version, "1.0.") {
		return refuse(Invalid, `"specversion" is %s; only CloudEvents 1.0 is read`, excerpt(version))
	}
	return nil
}

// completeCloudEvent adds what a structured CloudEvent has beyond an envelope.
func (d *document) completeCloudEvent(e *Event) *Error {
	version := cmp.Or(d.getString(memberSpecVersion), string(d.get(memberSpecVersion)))
	if err := checkSpecVersion(version); err != nil {
		return err.at(d.members[memberSpecVersion].start)
	}
	var err *Error
	if e.Key == "" {
		if e.Key, err = d.name(memberPartitionKey, validateKey); err != nil {
			return err
		}
	}
	if d.get(memberDataBase64) == nil {
		if !d.has(memberData) {
			e.Data = []byte("null")
		}
		return nil
	}

	offset := d.members[memberDataBase64].start
	if d.get(memberData) != nil {
		return invalidAt(offset, `a CloudEvent cannot have both "data" and "data_base64"`)
	}
	data, cause := base64.StdEncoding.DecodeString(d.getString(memberDataBase64))
	if cause != nil || d.text[offset] != '"' {
		return invalidAt(offset, `"data_base64" is not a string of base64`)
	}
	if e.Data, err = cloudEventData(data, parseContentType(d.getString(memberDataContentType))); err != nil {
		return refuse(err.Kind, `in "data_base64": %v`, err).at(offset)
	}
	return nil
}

// checkBinaryCloudEvent reads a CloudEvent whose attributes are headers and whose data is the body.
func checkBinaryCloudEvent(m *message) (Event, *Error) {
	if err := checkSpecVersion(m.attribute("specversion")); err != nil {
		return Event{}, err
	}
	e := Event{
		Tenant: m.attribute("tenant"),
		Type:   m.attribute("type"),
		ID:     m.attribute("id"),
		Key:    cmp.Or(m.attribute("key"), m.attribute("partitionkey")),
	}
	prefix := m.attributePrefix()
	err := e.checkHeaderFields(m.tenant, headerNames{tenant: prefix + "tenant", eventType: prefix + "type", id: prefix + "id"})
	if err != nil {
		return Event{}, err
	}
	if cause := validateKey(e.Key); cause != nil {
		return Event{}, refuse(Invalid, "%v", cause)
	}
	if text := m.attribute("time"); text != "" {
		var cause error
		if e.Time, cause = parseTime(text); cause != nil {
			return Event{}, refuse(Invalid, "header %stime: %v", prefix, cause)
		}
	}
	e.setTrace(m.attribute("traceparent"), m.attribute("tracestate"))
	e.Data, err = cloudEventData(m.body, m.contentType)
	return e, err
}

// cloudEventData turns a CloudEvent's data into a JSON value: none is null, and text is a string.
func cloudEventData(data []byte, content contentType) ([]byte, *Error) {
	if len(data) == 0 {
		return []byte("null"), nil
	}
	text, enc, err := decodeText(data, content)
	if err != nil {
		return nil, err
	}
	if content.isText() {
		if !utf8.Valid(text) {
			return nil, refuse(Invalid, "the data is not valid %s", enc)
		}
		quoted := appendString(nil, string(bytes.TrimPrefix(text, []byte(utf8BOM))))
		if len(quoted) > MaxSize {
			return nil, tooLarge(len(quoted))
		}
		return quoted, nil
	}
	var d document
	if err := d.scanOnly(text); err != nil {
		if content != "" && !content.isJSON() {
			return nil, refuse(Unsupported, "the data has the content type %s and is not JSON", excerpt(content.media()))
		}
		return nil, err.locate(text, enc)
	}
	return d.payload()
}
