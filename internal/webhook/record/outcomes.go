package record

import (
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// OutcomeDecoder is DecodeOutcome with few allocations. The result holds only until the next call, except for its strings and
// its Event, which may be kept. The zero value is ready for use by one goroutine.
type OutcomeDecoder struct {
	outcome    Outcome
	isProgress Outcome_Progress
	progress   Progress
	last       LastAttempt
	attempt    Attempt
	isAccepted Outcome_Accepted
	accepted   Accepted
	targets    []*Target
}

// A field's tag is its number, shifted by three bits, and one of these.
const asNumber, asText = uint64(protowire.VarintType), uint64(protowire.BytesType)

// Decode leaves anything unusual, such as a field that is new, to the generated code.
func (c *OutcomeDecoder) Decode(value []byte) (*Outcome, error) {
	c.outcome.Fact = nil
	if len(value) > 0 && value[0] == format && eachField(value[1:], c.outcomeField) {
		return &c.outcome, nil
	}
	return DecodeOutcome(value)
}

func (c *OutcomeDecoder) outcomeField(tag, _ uint64, text []byte) bool {
	switch {
	case c.outcome.Fact != nil:
		return false
	case tag == 1<<3|asText:
		c.accepted.Event, c.accepted.Targets = nil, nil
		c.isAccepted.Accepted, c.outcome.Fact = &c.accepted, &c.isAccepted
		return eachField(text, c.acceptedField)
	case tag == 2<<3|asText:
		c.progress, c.last, c.attempt = Progress{}, LastAttempt{}, Attempt{}
		c.isProgress.Progress, c.outcome.Fact = &c.progress, &c.isProgress
		return eachField(text, c.progressField)
	}
	return false
}

func (c *OutcomeDecoder) acceptedField(tag, _ uint64, text []byte) bool {
	if tag == 1<<3|asText && c.accepted.Event == nil {
		c.accepted.Event = new(Event)
		return proto.Unmarshal(text, c.accepted.Event) == nil
	}
	n := len(c.accepted.Targets)
	if n == len(c.targets) {
		c.targets = append(c.targets, new(Target))
	}
	t := c.targets[n]
	*t, c.accepted.Targets = Target{}, c.targets[:n+1]
	return tag == 2<<3|asText && eachField(text, func(tag, number uint64, text []byte) bool {
		switch tag {
		case 1<<3 | asText:
			t.DeliveryId = text
		case 2<<3 | asText:
			t.EndpointId = text
		case 3<<3 | asNumber:
			t.Epoch = uint32(number)
		default:
			return false
		}
		return true
	})
}

func (c *OutcomeDecoder) progressField(tag, number uint64, text []byte) bool {
	switch p := &c.progress; tag {
	case 1<<3 | asText:
		p.DeliveryId = text
	case 2<<3 | asText:
		p.EndpointId = text
	case 3<<3 | asText:
		return setString(&p.Tenant, text)
	case 4<<3 | asText:
		return setString(&p.EventId, text)
	case 5<<3 | asText:
		return setString(&p.EventType, text)
	case 6<<3 | asNumber:
		p.PublishedAt = int64(number)
	case 7<<3 | asNumber:
		p.Epoch = uint32(number)
	case 8<<3 | asNumber:
		p.Ladder = int64(number)
	case 9<<3 | asNumber:
		p.Status = Status(number)
	case 10<<3 | asNumber:
		p.Attempts = uint32(number)
	case 11<<3 | asNumber:
		p.NextRetryAt = int64(number)
	case 12<<3 | asText:
		p.Last = &c.last
		return eachField(text, c.lastField)
	case 13<<3 | asText:
		p.Attempt = &c.attempt
		return eachField(text, c.attemptField)
	case 14<<3 | asNumber:
		p.EventOffset = int64(number)
	default:
		return false
	}
	return true
}

func (c *OutcomeDecoder) lastField(tag, number uint64, text []byte) bool {
	switch tag {
	case 1<<3 | asNumber:
		c.last.At = int64(number)
	case 2<<3 | asNumber:
		c.last.StatusCode = uint32(number)
	default:
		return tag == 3<<3|asText && setString(&c.last.Error, text)
	}
	return true
}

func (c *OutcomeDecoder) attemptField(tag, number uint64, text []byte) bool {
	switch tag {
	case 1<<3 | asNumber:
		c.attempt.DurationMicros = int64(number)
	case 3<<3 | asText:
		c.attempt.ResponseBody = text
	default:
		return tag == 2<<3|asText && setString(&c.attempt.ErrorKind, text)
	}
	return true
}

func setString(field *string, text []byte) bool {
	*field = string(text)
	return utf8.Valid(text)
}

// eachField reports whether the message is well formed and take accepted all its fields. For a field of bytes, number is the length.
func eachField(message []byte, take func(tag, number uint64, text []byte) bool) bool {
	for len(message) > 0 {
		tag := uint64(message[0]) // one that is longer than a byte is accepted by nobody
		number, size := protowire.ConsumeVarint(message[1:])
		if size < 0 {
			return false
		}
		var text []byte
		if message = message[1+size:]; tag&7 == asText {
			if number > uint64(len(message)) {
				return false
			}
			text, message = message[:number], message[number:]
		}
		if !take(tag, number, text) {
			return false
		}
	}
	return true
}
