package event

import (
	"bytes"
	"fmt"
)

// FromRecord reads a Kafka record in any form. The error is ErrTombstone or an *Error.
func (s Settings) FromRecord(key, value []byte, headers []Header) (Event, error) {
	m := message{body: value, recordKey: key, recordHeaders: headers}
	m.contentType = parseContentType(m.header("content-type"))

	var e Event
	var err *Error
	switch {
	case m.isBinaryCloudEvent(): // Before the tombstone: a CloudEvent without data has no value either.
		e, err = binaryCloudEvent(&m)
	case value == nil:
		return Event{}, ErrTombstone
	default:
		e, err = s.readRecord(&m)
	}
	if err != nil {
		return Event{}, err
	}
	e.setTrace(m.trace())
	return e, nil
}

func (s Settings) readRecord(m *message) (Event, *Error) {
	text, enc, err := decodeText(m.body, m.contentType)
	if err != nil {
		return Event{}, err
	}
	var d document
	if err := d.scanOnly(text); err != nil {
		return Event{}, err.locate(text, enc)
	}
	e, err := s.readDocument(m, &d)
	if err != nil {
		return Event{}, err.locate(text, enc)
	}
	return e, nil
}

// readDocument reads one JSON value of a message as a bare payload, an envelope or a structured CloudEvent.
func (s Settings) readDocument(m *message, d *document) (Event, *Error) {
	start := d.start
	if err := d.unwrap(); err != nil {
		return Event{}, err
	}
	if !m.contentType.isCloudEvents() && s.isBare(m, d) {
		return s.bareEvent(m, d)
	}
	e, err := s.wholeEvent(m, d)
	if err != nil {
		return Event{}, d.anchor(err, start)
	}
	return e, nil
}

func (s Settings) wholeEvent(m *message, d *document) (Event, *Error) {
	e, err := d.tenantEvent(m.tenant)
	if err != nil {
		if !d.has(memberType) && !d.has(memberData) && s.TypeHeader != "" {
			err.Cause += fmt.Sprintf("; a bare payload needs the header %q", s.TypeHeader)
		}
		return Event{}, err
	}
	if size := len(d.bytes()); size > MaxSize && (m.isRequest || !writtenByIngest(&e, d.bytes())) {
		return Event{}, tooLarge(size)
	}
	return e, nil
}

// writtenByIngest reports whether text could be an event that was within MaxSize until ingest added its tenant,
// ID and time. The API has promised to deliver those.
func writtenByIngest(e *Event, text []byte) bool {
	return len(e.Data) <= MaxSize && e.ID != "" && bytes.Equal(text, e.Envelope())
}
