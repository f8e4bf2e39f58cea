package event

import (
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
)

var endpointID = uuid.MustParse("6ba7b810-9dad-11d1-80b4-00c04fd430c8")

// These IDs are in users' databases. A change that fails this test makes repeats look new.
func TestDerivedIDsNeverChange(t *testing.T) {
	// Kafka keeps milliseconds, so a producer's finer time must give the same ID as a consumer's.
	if got := PositionID("hookflume.events", 3, 42, ten.Add(999*time.Microsecond)); got != "8e6766be-1204-817e-bf1e-dd687c73cf8f" {
		t.Errorf("PositionID = %s", got)
	}
	id := DeliveryID("acme", "evt_1", endpointID)
	if id.String() != "154095b5-5e8f-8ce3-b3de-fa5ff5032890" || id.Version() != 8 || id.Variant() != uuid.RFC4122 {
		t.Errorf("DeliveryID = %s", id)
	}
}

func TestDeliveryIDIsUnambiguous(t *testing.T) {
	if DeliveryID("ab", "c", endpointID) == DeliveryID("a", "bc", endpointID) {
		t.Error("moving a character from the tenant to the ID kept the delivery ID")
	}
}

func TestDeliveryIDDoesNotAllocate(t *testing.T) {
	longest := strings.Repeat("a", maxNameLength)
	if n := testing.AllocsPerRun(10, func() { DeliveryID(longest, longest, endpointID) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestEnvelope(t *testing.T) {
	if got := string(want.Envelope()); got != clean {
		t.Errorf("got %s", got)
	}
}

func TestPartitionKey(t *testing.T) {
	for key, want := range map[string]string{"": "acme", "order 1": "acme order 1"} {
		if got := string((&Event{Tenant: "acme", Key: key}).PartitionKey()); got != want {
			t.Errorf("got %q; want %q", got, want)
		}
	}
}
