package event

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"
)

// FromRequest reads all the events of a request, in any form, or none. A tenant that is not empty is the
// caller's own: events may leave theirs out and cannot name another. The error is an *Error.
func (s Settings) FromRequest(body []byte, h http.Header, tenant string) ([]Event, error) {
	m := message{body: body, tenant: tenant, isRequest: true, requestHeaders: h}
	m.contentType = parseContentType(h.Get("Content-Type"))
	events, err := s.readRequest(&m)
	if err != nil {
		return nil, err
	}
	if err := applyIdempotencyKey(events, plainText(h.Get("Idempotency-Key"))); err != nil {
		return nil, err
	}
	if parent, state := m.trace(); parent != "" {
		for i := range events {
			events[i].setTrace(parent, state)
		}
	}
	return events, nil
}

func (s Settings) readRequest(m *message) ([]Event, *Error) {
	if len(m.body) > MaxRequestSize {
		return nil, requestTooLarge()
	}
	if m.isBinaryCloudEvent() {
		e, err := binaryCloudEvent(m)
		return []Event{e}, err
	}
	if m.header(s.TypeHeader) != "" && !m.contentType.isCloudEvents() {
		e, err := s.readRecord(m)
		return []Event{e}, err
	}
	text, enc, err := decodeText(m.body, m.contentType)
	if err != nil {
		return nil, err
	}

	var events []Event
	var d document
	series := series{text: text}
	for {
		found, err := series.next(&d)
		if err == nil && !found {
			break
		}
		var e Event
		if err == nil {
			e, err = s.readDocument(m, &d)
		}
		if err != nil {
			err.Index = len(events) + 1
			return nil, err.locate(text, enc)
		}
		events = append(events, e)
	}
	if len(events) == 0 {
		return nil, refuse(Invalid, "the request is empty: send an event, an array of events, or one event a line")
	}
	return events, nil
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

// ReadBody reads and decompresses a request's body. A fault of the body is an *Error; any other error is r's own.
func ReadBody(r io.Reader, contentEncoding string) ([]byte, error) {
	declared := false
	switch strings.ToLower(strings.TrimSpace(contentEncoding)) {
	case "", "identity", "utf-8", "utf8": // Some clients put the charset here.
	case "gzip", "x-gzip":
		declared = true
	default:
		return nil, refuse(Unsupported, "Content-Encoding %s is not supported; use gzip or none", excerpt(contentEncoding))
	}
	body, err := io.ReadAll(io.LimitReader(r, MaxRequestSize+1))
	var capped *http.MaxBytesError
	switch {
	case len(body) > MaxRequestSize || errors.As(err, &capped):
		return nil, requestTooLarge()
	case err != nil:
		return nil, fmt.Errorf("read the request's body: %w", err)
	case !declared && !isGzip(body):
		return body, nil
	}

	unzipper, err := gzip.NewReader(bytes.NewReader(body))
	if err == nil {
		body, err = io.ReadAll(io.LimitReader(unzipper, MaxRequestSize+1))
	}
	switch {
	case err != nil:
		return nil, refuse(Invalid, "the body is not valid gzip: %v", err)
	case len(body) > MaxRequestSize:
		return nil, requestTooLarge()
	}
	return body, nil
}

func requestTooLarge() *Error {
	return refuse(TooLarge, "the request is too large: the limit is %d bytes (16 MiB), before and after gzip; split it", MaxRequestSize)
}
