package record

import (
	"bytes"
	"hash/maphash"
	"slices"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// These are shortcuts for the records that every delivery costs. The tests hold each to the generated code's result.

// The numbers of fields in records.proto.
const deliveryEvent, deliveryCostElsewhere, deliveryCarrier, eventData, outcomeProgress = 3, 10, 11, 7, 2

// AppendOutcome appends what Encode would give for the progress's outcome. It mends an error text that is not UTF-8.
func (p *Progress) AppendOutcome(b []byte) []byte {
	b, progress := begin(append(b, format), outcomeProgress)
	b = appendText(appendText(b, 1, p.DeliveryId), 2, p.EndpointId)
	b = appendText(appendText(appendText(b, 3, p.Tenant), 4, p.EventId), 5, p.EventType)
	b = appendNumber(appendNumber(appendNumber(b, 6, p.PublishedAt), 7, p.Epoch), 8, p.Ladder)
	b = appendNumber(appendNumber(appendNumber(b, 9, p.Status), 10, p.Attempts), 11, p.NextRetryAt)
	if l := p.Last; l != nil {
		var last int
		b, last = begin(b, 12)
		b = appendNumber(appendNumber(b, 1, l.At), 2, l.StatusCode)
		b = end(appendText(b, 3, strings.ToValidUTF8(l.Error, "")), last)
	}
	if a := p.Attempt; a != nil {
		var attempt int
		b, attempt = begin(b, 13)
		b = end(appendText(appendText(appendNumber(b, 1, a.DurationMicros), 2, a.ErrorKind), 3, a.ResponseBody), attempt)
	}
	return end(appendNumber(b, 14, p.EventOffset), progress)
}

// SpareBytes is room for what WithCostElsewhere and WithCarrier add.
const SpareBytes = 32

// WithCostElsewhere sets that field of an encoded delivery.
func WithCostElsewhere(value []byte, cost uint32) []byte {
	return appendNumber(value, deliveryCostElsewhere, cost)
}

func appendNumber[N ~int32 | ~int64 | ~uint32](b []byte, field protowire.Number, n N) []byte {
	if n == 0 {
		return b
	}
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), uint64(n))
}

func appendText[T string | []byte](b []byte, field protowire.Number, text T) []byte {
	if len(text) == 0 {
		return b
	}
	return append(protowire.AppendVarint(protowire.AppendTag(b, field, protowire.BytesType), uint64(len(text))), text...)
}

// begin starts a nested message, and end puts its length in front of it.
func begin(b []byte, field protowire.Number) (_ []byte, start int) {
	b = protowire.AppendTag(b, field, protowire.BytesType)
	return b, len(b)
}

func end(b []byte, start int) []byte {
	var length [10]byte
	return slices.Insert(b, start, protowire.AppendVarint(length[:0], uint64(len(b)-start))...)
}

// maxSharedBytes bounds what a Decoder keeps.
const maxSharedBytes = 4 << 20

// Decoder reads the deliveries topic, and gives the deliveries of one event the same Event, which therefore must not be changed. The zero
// value is ready for use by one goroutine.
type Decoder struct {
	recent  map[uint64]sharedEvent
	bytes   int
	scratch [1024]byte
}

type sharedEvent struct {
	event *Event
	// rest is its encoding without the data.
	rest []byte
}

var seed = maphash.MakeSeed()

// Delivery is DecodeDelivery that also reads one which has a carrier.
func (c *Decoder) Delivery(value []byte) (*Delivery, error) {
	if len(value) > 0 && value[0] == carriedFormat {
		return decodeCarried(value)
	}
	if len(value) > 0 && value[0] == format {
		rest, encoded := without(c.scratch[:0], value[1:], deliveryEvent)
		d := new(Delivery)
		if encoded != nil && proto.Unmarshal(rest, d) == nil && d.Event == nil && d.hasIDs() {
			if d.Event = c.event(encoded); d.Event != nil {
				return d, nil
			}
		}
	}
	return DecodeDelivery(value)
}

// event returns nil for anything unusual.
func (c *Decoder) event(encoded []byte) *Event {
	rest, data := without(c.scratch[:0], encoded, eventData)
	key := maphash.Bytes(seed, rest)
	if known, found := c.recent[key]; found && bytes.Equal(known.rest, rest) && bytes.Equal(known.event.Data, data) {
		return known.event
	}
	e := new(Event)
	if proto.Unmarshal(rest, e) != nil || e.Data != nil || len(data) == 0 {
		return nil
	}
	e.Data = bytes.Clone(data)
	const overhead = 512
	size := len(encoded) + overhead
	if c.bytes += size; c.bytes > maxSharedBytes {
		clear(c.recent)
		c.bytes = size
	}
	if c.recent == nil {
		c.recent = map[uint64]sharedEvent{}
	}
	c.recent[key] = sharedEvent{e, bytes.Clone(rest)}
	return e
}

// without appends a message to rest, less the first value of one field of bytes, and returns that value or nil.
func without(rest, message []byte, field protowire.Number) (_, value []byte) {
	for at := 0; at < len(message); {
		number, kind, tagSize := protowire.ConsumeTag(message[at:])
		if tagSize < 0 {
			break
		}
		size := protowire.ConsumeFieldValue(number, kind, message[at+tagSize:])
		if size < 0 {
			break
		}
		if number == field && kind == protowire.BytesType {
			value, _ = protowire.ConsumeBytes(message[at+tagSize:])
			return append(append(rest, message[:at]...), message[at+tagSize+size:]...), value
		}
		at += tagSize + size
	}
	return nil, nil
}
