package history

import (
	"testing"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestBatchRefusesWhatItCannotStore(t *testing.T) {
	t.Parallel()
	e := newEvent("acme", "e1", 0)
	badTarget := accepted(e, 0, endpointID(1), endpointID(2))
	badTarget.GetAccepted().Targets[1].DeliveryId = []byte{1}
	noEndpoint := progress(e, endpointID(1), step{status: pending})
	noEndpoint.GetProgress().EndpointId = nil
	for name, outcome := range map[string]*record.Outcome{
		"nil":            nil,
		"no fact":        {},
		"no event":       {Fact: &record.Outcome_Accepted{}},
		"bad target":     badTarget,
		"no endpoint":    noEndpoint,
		"no status":      progress(e, endpointID(1), step{}),
		"unknown status": progress(e, endpointID(1), step{status: 9}),
		"empty end":      {Fact: &record.Outcome_EpochEnded{}},
	} {
		b := NewBatch()
		if err := b.Add(outcome); err == nil || b.Rows() != 0 || b.Bytes() != 0 {
			t.Errorf("%s: got error %v with %d rows and %d bytes", name, err, b.Rows(), b.Bytes())
		}
	}
}

func TestDeliveryThatSucceedsWithinItsBatchIsOneRow(t *testing.T) {
	t.Parallel()
	e := newEvent("acme", "e1", 0)
	first, second := accepted(e, 0, endpointID(1)), progress(e, endpointID(1), step{status: delivered, attempts: 1, code: 200})
	b := NewBatch()
	for range 2 {
		check(t, b.Add(first))
		check(t, b.Add(second))
		equal(t, "rows, with the event's", b.Rows(), 2)
		equal(t, "status", b.states[0].status, int8(delivered))
		b.Reset()
		equal(t, "rows and bytes after a reset", b.Rows()+b.Bytes(), 0)
		first, second = second, first
	}
}
