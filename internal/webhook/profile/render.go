package profile

import (
	"bytes"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"
	"golang.org/x/net/http/httpguts"
)

// Message is one attempt of one delivery, before a profile gives it a form.
type Message struct {
	DeliveryID uuid.UUID
	EventID    string
	EventType  string
	EventTime  time.Time
	// Data is a valid JSON value. It is not checked.
	Data []byte
	// Body, if set, is sent in place of the profile's own layout of the event.
	Body []byte
	// members has the delivery IDs of a batch.
	members []string
	// Attempt counts from 1.
	Attempt     int
	Traceparent string
	Tracestate  string
}

// Field is one line of a request's header. Its name is spelled as the profile's spec or the user spells it.
type Field struct{ Name, Value string }

// Request is a signed request. Signing into one that has been used before reuses its memory.
type Request struct {
	Header []Field
	Body   Body
	// envelope backs the first part of the body, and text is where header values are put together.
	envelope, text []byte
}

// Body is in parts that follow each other, so that an event's data need not be copied for each request.
type Body [3][]byte

// Len is the size of the whole.
func (b *Body) Len() int { return len(b[0]) + len(b[1]) + len(b[2]) }

// set adds a header, unless the name is empty.
func (r *Request) set(name, value string) {
	if name != "" {
		r.Header = append(r.Header, Field{name, value})
	}
}

// setTrace passes on a producer's trace header. A malformed one is dropped, since it must not fail the delivery.
func (r *Request) setTrace(name, value string) {
	const maxLength = 512
	if value != "" && len(value) <= maxLength && httpguts.ValidHeaderFieldValue(value) {
		r.set(name, value)
	}
}

// Signer makes the requests of one endpoint. It is safe for concurrent use.
type Signer struct {
	profile *Profile
	// fixed is the part of the header that every request has.
	fixed []Field
	// previous signs until previousUntil.
	current, previous key
	previousUntil     time.Time
}

// Signer prepares an endpoint's secrets and custom headers. The headers should have passed CheckHeaders; of the profile's
// own they can replace only User-Agent.
func (p *Profile) Signer(secrets Secrets, custom map[string]string) *Signer {
	s := &Signer{profile: p, fixed: make([]Field, 0, len(custom)+2)}
	s.current.open(p.scheme, secrets.Current)
	if secrets.Previous != "" {
		s.previous.open(p.scheme, secrets.Previous)
		s.previousUntil = secrets.PreviousUntil
	}
	agent := Field{"User-Agent", p.UserAgent}
	for name, value := range custom {
		if strings.EqualFold(name, agent.Name) {
			agent = Field{name, value}
		} else if !p.ownsHeader(name) {
			s.fixed = append(s.fixed, Field{name, value})
		}
	}
	s.fixed = append(s.fixed, agent, Field{"Content-Type", "application/json"})
	return s
}

// Sign makes r the request for a message, signed at now. The body refers to the message's.
func (s *Signer) Sign(r *Request, m *Message, now time.Time) error {
	if len(m.Data)+len(m.Body) == 0 {
		return errors.New("the event has no data")
	}
	p := s.profile
	first, second := s.keys(now)
	if first.err != nil {
		return first.err
	}
	if second != nil && second.err != nil {
		return second.err
	}
	r.Header = append(r.Header[:0], s.fixed...)
	r.setTrace("traceparent", m.Traceparent)
	r.setTrace("tracestate", m.Tracestate)
	if p.scheme == inlineHMAC {
		r.Body = Body{1: signedInlineBody(m, first, now)}
		return nil
	}
	r.Body = p.bodyOf(r.envelope[:0], m)
	r.envelope = r.Body[0]

	// The text is "<id>.<timestamp>.<signature>". What comes before the signature is signed with the body.
	id := m.DeliveryID.String()
	text := append(append(r.text[:0], id...), '.')
	text = append(strconv.AppendInt(text, now.Unix(), 10), '.')
	signatureAt := len(text)
	r.text = p.scheme.appendSignatures(text, len(id)+1, &r.Body, first, second)
	values := string(r.text)
	r.set(p.headers.signature, values[signatureAt:])
	r.set(p.headers.timestamp, values[len(id)+1:signatureAt-1])
	r.set(p.headers.deliveryID, id)
	r.set(p.headers.eventType, m.EventType)
	r.set(p.headers.eventID, m.EventID)
	r.set(p.headers.attempt, strconv.Itoa(m.Attempt))
	for line := range slices.Chunk(m.members, idsPerLine) {
		r.set(p.MembersHeader(), strings.Join(line, ","))
	}
	return nil
}

// keys returns those that sign at a given time. The second is nil outside a grace, and where there is room for only one.
func (s *Signer) keys(now time.Time) (first, second *key) {
	switch {
	case !now.Before(s.previousUntil):
		return &s.current, nil
	case s.profile.scheme == bareHMAC || s.profile.scheme == inlineHMAC:
		return &s.previous, nil
	default:
		return &s.current, &s.previous
	}
}

var rendered = sync.Pool{New: func() any { return new(Request) }}

// Render is one request in the form that net/http takes. Header.Get does not find all its keys, which keep their spelling.
func (p *Profile) Render(m Message, s Secrets, custom map[string]string, now time.Time) (http.Header, []byte, error) {
	r := rendered.Get().(*Request)
	defer rendered.Put(r)
	if err := p.Signer(s, custom).Sign(r, &m, now); err != nil {
		return nil, nil, err
	}
	header, values := make(http.Header, len(r.Header)), make([]string, len(r.Header))
	for i, f := range r.Header {
		if values[i] = f.Value; i > 0 && r.Header[i-1].Name == f.Name {
			header[f.Name] = append(header[f.Name], f.Value)
		} else {
			header[f.Name] = values[i : i+1 : i+1]
		}
	}
	return header, bytes.Join(r.Body[:], nil), nil
}
