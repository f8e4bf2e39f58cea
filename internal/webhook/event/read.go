package event

import (
	"bytes"
	"net/http"
)

// FromRecord reads a Kafka record in any form. The error is ErrTombstone or an *Error.
func (s Settings) FromRecord(key, value []byte, headers []Header) (Event, error) {
	m := message{body: value, recordKey: key, recordHeaders: headers}
	m.contentType = parseContentType(m.header("content-type"))
	var room [1]Event // A record holds one event, so it needs no allocation.
	events, err := s.read(&m, room[:0])
	if err != nil {
		return Event{}, err
	}
	return events[0], nil
}

// FromRequest reads all the events of a request, in any form, or none. A tenant that is not empty is the
// caller's own: events may leave theirs out and cannot name another. The error is an *Error.
func (s Settings) FromRequest(body []byte, h http.Header, tenant string) ([]Event, error) {
	if len(body) > MaxRequestSize {
		return nil, requestTooLarge()
	}
	m := message{body: body, tenant: tenant, isRequest: true, requestHeaders: h}
	m.contentType = parseContentType(h.Get("Content-Type"))
	events, err := s.read(&m, nil)
	if err != nil {
		return nil, err
	}
	if len(events) == 0 {
		// The JSON format of CloudEvents allows a batch to be empty.
		if m.contentType.media() == "application/cloudevents-batch+json" && bytes.ContainsRune(body, '[') {
			return nil, nil
		}
		return nil, refuse(Invalid, "the request is empty: send an event, an array of events, or one event a line")
	}
	if err := applyIdempotencyKey(events, plainText(h.Get("Idempotency-Key"))); err != nil {
		return nil, err
	}
	return events, nil
}

// read is the pass that the package comment describes. It returns the message's events in the empty slice that it is
// given. The error is ErrTombstone or an *Error.
func (s Settings) read(m *message, events []Event) ([]Event, error) {
	form := s.findForm(m)
	switch form {
	case formTombstone:
		return nil, ErrTombstone
	case formBinaryCloudEvent: // Its fields are headers, so there is nothing to split.
		e, err := checkBinaryCloudEvent(m)
		if err != nil {
			return nil, err
		}
		return m.addTrace(append(events, e)), nil
	}

	text, enc, err := decodeText(m.body, m.contentType)
	if err != nil {
		return nil, err
	}
	values := splitter{text: text, single: form == formSingle}
	var d document
	for {
		found, err := values.scanNext(&d)
		var e Event
		if found {
			e, err = s.check(m, &d)
		}
		switch {
		case err != nil:
			if form == formSeries {
				err.Index = len(events) + 1
			}
			return nil, err.locate(text, enc)
		case !found:
			return m.addTrace(events), nil
		}
		events = append(events, e)
	}
}

func applyIdempotencyKey(events []Event, key string) *Error {
	if key == "" {
		return nil
	}
	if len(events) > 1 {
		return refuse(Invalid, `Idempotency-Key is the ID of a single event, and this request has %d; give each its own "id"`, len(events))
	}
	if err := validateID(key); err != nil {
		return refuse(Invalid, "header Idempotency-Key: %v", err)
	}
	if id := events[0].ID; id != "" && id != key {
		return refuse(Invalid, `Idempotency-Key is %s, but "id" is %s; send one of them, or make them equal`, excerpt(key), excerpt(id))
	}
	events[0].ID = key
	return nil
}
