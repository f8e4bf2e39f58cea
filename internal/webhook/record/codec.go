// Package record is the format of the values that stages exchange. The messages are generated from schemas/records.proto.
package record

import (
	"errors"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

// format is the first byte of every value.
const format = 1

// ErrNewerFormat means that a later release wrote the value. A stage stops on it, since skipping it would lose it.
var ErrNewerFormat = errors.New("written by a newer release of Hookflume: upgrade this program")

// maxFormat is the highest first byte kept for later formats. Text never begins that low, so a stray record that
// somebody wrote to an internal topic is not mistaken for one of ours.
const maxFormat = 8

// Encode returns the stored form of one of the messages. Its strings must be valid UTF-8.
func Encode(m proto.Message) ([]byte, error) {
	return EncodeIn(m, func(size int) []byte { return make([]byte, 0, size) })
}

// EncodeIn is Encode into an empty buffer that it asks for.
func EncodeIn(m proto.Message, buffer func(size int) []byte) ([]byte, error) {
	value, err := proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(append(buffer(1+proto.Size(m)), format), m)
	if err != nil {
		return nil, fmt.Errorf("encode a record: %w", err)
	}
	return value, nil
}

// DecodeDelivery reads a value of the deliveries topic, a retry topic or the backlog. The result shares no memory with it.
func DecodeDelivery(value []byte) (*Delivery, error) {
	d := new(Delivery)
	if err := decode(value, d); err != nil {
		return nil, err
	}
	if !d.hasIDs() || d.Event == nil {
		return nil, errors.New("not a delivery: it lacks its ID, endpoint or event")
	}
	return d, nil
}

func (d *Delivery) hasIDs() bool { return len(d.Id) == 16 && len(d.EndpointId) == 16 }

// DecodeOutcome reads a value of the outcomes topic.
func DecodeOutcome(value []byte) (*Outcome, error) {
	o := new(Outcome)
	return o, decode(value, o)
}

// DecodeLoad reads a value of the load topic.
func DecodeLoad(value []byte) (*Load, error) {
	l := new(Load)
	return l, decode(value, l)
}

// DecodeDeferred reads what fanout has held back.
func DecodeDeferred(value []byte) (*Deferred, error) {
	d := new(Deferred)
	return d, decode(value, d)
}

func decode(value []byte, m proto.Message) error {
	switch {
	case len(value) == 0 || value[0] == 0 || value[0] > maxFormat:
		return errors.New("not a Hookflume record: it does not begin with a format byte")
	case value[0] > format:
		return fmt.Errorf("a record of format %d: %w", value[0], ErrNewerFormat)
	}
	if err := proto.Unmarshal(value[1:], m); err != nil {
		return fmt.Errorf("not a Hookflume record: %w", err)
	}
	return nil
}

// Time reads a time field, in which 0 is the zero time.
func Time(micros int64) time.Time {
	if micros == 0 {
		return time.Time{}
	}
	return time.UnixMicro(micros).UTC()
}

// Plain returns the event as a filter sees it.
func (e *Event) Plain() *event.Event {
	return &event.Event{Tenant: e.Tenant, Type: e.Type, ID: e.Id, Key: e.Key, Time: time.UnixMicro(e.Time).UTC(), Data: e.Data}
}

// Progress describes the delivery as it stands, with the given status.
func (d *Delivery) Progress(status Status) *Progress {
	p := &Progress{
		DeliveryId:  d.Id,
		EndpointId:  d.EndpointId,
		Tenant:      d.Event.Tenant,
		EventId:     d.Event.Id,
		EventType:   d.Event.Type,
		PublishedAt: d.Event.PublishedAt,
		EventOffset: d.Event.Offset,
		Epoch:       d.Epoch,
		Ladder:      d.Ladder,
		Status:      status,
		Attempts:    d.Attempts,
		Last:        d.Last,
	}
	if status == Status_STATUS_PENDING {
		p.NextRetryAt = d.NotBefore
	}
	return p
}

// Outcome wraps the progress for the outcomes topic.
func (p *Progress) Outcome() *Outcome {
	return &Outcome{Fact: &Outcome_Progress{Progress: p}}
}
