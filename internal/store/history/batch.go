package history

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	maxErrorBytes    = 512
	maxResponseBytes = 1024
	// rowBytes is about what a row takes in memory, apart from its strings.
	rowBytes = 256
)

// Batch gathers outcomes for one Write. It is not safe for concurrent use.
type Batch struct {
	events []*record.Event
	states []state
	ends   []epochEnd
	// slots finds the first row of a delivery. Most deliveries succeed within the batch that accepted them, and then
	// their pending row, which everything outranks, need not be written at all.
	slots map[slot]int
	bytes int
}

type slot struct {
	deliveryID  uuid.UUID
	publishedAt int64
	epoch       uint32
}

// state is a row of delivery_log.
type state struct {
	slot
	endpointID                       uuid.UUID
	tenant, eventID, eventType       string
	ladder, nextRetryAt, attemptedAt int64
	eventOffset                      int64
	errorText, errorKind             string
	responseBody                     string
	durationMicros                   uint32
	attempts, statusCode             uint16
	status                           int8
	isAttempt                        bool
	// isTarget marks the pending row that an Accepted gives.
	isTarget bool
}

type epochEnd struct {
	tenant     string
	endpointID uuid.UUID
	epoch      uint32
	at         time.Time
}

// NewBatch returns an empty batch.
func NewBatch() *Batch {
	return &Batch{slots: make(map[slot]int)}
}

// Add takes in one outcome, whose event must not be changed until Reset. Numbers and texts out of range are cut to fit. An
// outcome that cannot be stored gives an error and leaves the batch as it was, so what Add accepts, Write can write.
func (b *Batch) Add(outcome *record.Outcome) error {
	switch fact := outcome.GetFact().(type) {
	case *record.Outcome_Accepted:
		return b.addAccepted(fact.Accepted)
	case *record.Outcome_Progress:
		return b.addProgress(fact.Progress)
	case *record.Outcome_EpochEnded:
		return b.addEpochEnded(fact.EpochEnded)
	}
	return errors.New("the outcome holds no fact that this version knows")
}

// Rows is how many rows Write would insert.
func (b *Batch) Rows() int { return len(b.events) + len(b.states) + len(b.ends) }

// Bytes is about how much memory the outcomes take.
func (b *Batch) Bytes() int { return b.bytes }

// Reset empties the batch and keeps its buffers.
func (b *Batch) Reset() {
	clear(b.events)
	clear(b.states)
	clear(b.slots)
	*b = Batch{events: b.events[:0], states: b.states[:0], slots: b.slots}
}

func (b *Batch) addAccepted(accepted *record.Accepted) error {
	event := accepted.GetEvent()
	if event == nil {
		return errors.New("the accepted outcome has no event")
	}
	for _, target := range accepted.GetTargets() {
		if err := checkIDs(target.GetDeliveryId(), target.GetEndpointId()); err != nil {
			return err
		}
	}
	b.events = append(b.events, event)
	b.bytes += rowBytes + len(event.GetTenant()) + len(event.GetId()) + len(event.GetType()) + len(event.GetKey()) +
		len(event.GetData()) + len(event.GetTraceparent()) + len(event.GetTracestate())
	for _, target := range accepted.GetTargets() {
		b.addState(&state{
			slot:        slot{uuid.UUID(target.GetDeliveryId()), clampMicros(event.GetPublishedAt()), target.GetEpoch()},
			endpointID:  uuid.UUID(target.GetEndpointId()),
			tenant:      event.GetTenant(),
			eventID:     event.GetId(),
			eventOffset: event.GetOffset(),
			eventType:   event.GetType(),
			status:      int8(record.Status_STATUS_PENDING),
			isTarget:    true,
		})
	}
	return nil
}

func (b *Batch) addProgress(p *record.Progress) error {
	if err := checkIDs(p.GetDeliveryId(), p.GetEndpointId()); err != nil {
		return err
	}
	if p.GetStatus() < record.Status_STATUS_PENDING || p.GetStatus() > record.Status_STATUS_EXHAUSTED {
		return fmt.Errorf("the outcome has the unknown status %d", p.GetStatus())
	}
	last, attempt := p.GetLast(), p.GetAttempt()
	row := state{
		slot:           slot{uuid.UUID(p.GetDeliveryId()), clampMicros(p.GetPublishedAt()), p.GetEpoch()},
		endpointID:     uuid.UUID(p.GetEndpointId()),
		tenant:         p.GetTenant(),
		eventID:        p.GetEventId(),
		eventOffset:    p.GetEventOffset(),
		eventType:      p.GetEventType(),
		ladder:         clampMicros(p.GetLadder()),
		status:         int8(p.GetStatus()),
		attempts:       uint16(min(p.GetAttempts(), math.MaxUint16)),
		nextRetryAt:    p.GetNextRetryAt(),
		attemptedAt:    last.GetAt(),
		statusCode:     uint16(min(last.GetStatusCode(), math.MaxUint16)),
		errorText:      strings.ToValidUTF8(firstBytes(last.GetError(), maxErrorBytes), ""),
		isAttempt:      attempt != nil,
		durationMicros: uint32(min(max(attempt.GetDurationMicros(), 0), math.MaxUint32)),
		errorKind:      attempt.GetErrorKind(),
		responseBody:   firstBytes(attempt.GetResponseBody(), maxResponseBytes),
	}
	b.bytes += len(row.tenant) + len(row.eventID) + len(row.eventType) + len(last.GetError()) + len(row.errorKind) + len(row.responseBody)
	b.addState(&row)
	return nil
}

func (b *Batch) addState(row *state) {
	i, isKnown := b.slots[row.slot]
	switch {
	case !isKnown:
		b.slots[row.slot] = len(b.states)
	case row.isTarget:
		return
	case b.states[i].isTarget:
		b.states[i] = *row
		return
	}
	b.states = append(b.states, *row)
	b.bytes += rowBytes
}

func (b *Batch) addEpochEnded(ended *record.EpochEnded) error {
	if err := checkIDs(ended.GetEndpointId()); err != nil {
		return err
	}
	b.ends = append(b.ends, epochEnd{ended.GetTenant(), uuid.UUID(ended.GetEndpointId()), ended.GetEpoch(), storedTime(ended.GetAt())})
	b.bytes += rowBytes + len(ended.GetTenant())
	return nil
}

func checkIDs(ids ...[]byte) error {
	for _, id := range ids {
		if len(id) != len(uuid.UUID{}) {
			return fmt.Errorf("the outcome has an ID of %d bytes, where a UUID has 16", len(id))
		}
	}
	return nil
}

func firstBytes[T string | []byte](text T, n int) string {
	return string(text[:min(len(text), n)])
}
