package profile

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
)

// Message is one attempt of one delivery, before a profile gives it a form.
type Message struct {
	DeliveryID uuid.UUID
	EventID    string
	EventType  string
	EventTime  time.Time
	// Data is a valid JSON value. Render copies it and does not check it.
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

// Render returns the headers and the body of a request signed at now. The custom headers should have passed
// CheckHeaders; of the profile's own they can replace only User-Agent. With the raw layout the body is m.Data itself.
//
// The keys are spelled as the profile's spec or the user spells them, so Header.Get does not find them all.
func (p *Profile) Render(m Message, s Secrets, custom map[string]string, now time.Time) (http.Header, []byte, error) {
	if s.Current == "" {
		return nil, nil, errors.New("the endpoint has no secret to sign with")
	}
	if len(m.Data)+len(m.Body) == 0 {
		return nil, nil, errors.New("the event has no data")
	}

	const ownHeaders = 8
	h := newHeaderBuilder(ownHeaders + len(custom))
	agentName, agent := "User-Agent", p.UserAgent
	for name, value := range custom {
		if strings.EqualFold(name, agentName) {
			agentName, agent = name, value
		} else if !p.ownsHeader(name) {
			h.set(name, value)
		}
	}
	h.set(agentName, agent)
	h.set("Content-Type", "application/json")
	h.setTrace("traceparent", m.Traceparent)
	h.setTrace("tracestate", m.Tracestate)

	if p.scheme == inlineHMAC {
		return h.header, signedInlineBody(&m, s.signers(now, false)[0], now), nil
	}

	body := p.bodyOf(&m)
	id, timestamp := m.DeliveryID.String(), strconv.FormatInt(now.Unix(), 10)
	signature, err := p.scheme.sign(s, now, id, timestamp, body)
	if err != nil {
		return nil, nil, err
	}
	h.set(p.headers.signature, signature)
	h.set(p.headers.timestamp, timestamp)
	h.set(p.headers.deliveryID, id)
	h.set(p.headers.eventType, m.EventType)
	h.set(p.headers.eventID, m.EventID)
	h.set(p.headers.attempt, strconv.Itoa(m.Attempt))
	if m.members != nil {
		h.header[p.MembersHeader()] = memberLines(m.members)
	}
	return h.header, body, nil
}
