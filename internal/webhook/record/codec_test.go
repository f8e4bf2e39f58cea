package record

import (
	"bytes"
	"encoding/hex"
	"errors"
	"testing"

	"google.golang.org/protobuf/proto"
)

// Records wait in Kafka and in the backlog across upgrades, so these bytes must always read as this delivery.
const storedDelivery = "010a10010101010101010101010101010101011210020202020202020202020202020202021a1e0a01741201691a017922016b280830093a04312e31304201704a0173500a200328043005380640074a08080b10f4031a0165"

func example() *Delivery {
	return &Delivery{
		Id: bytes.Repeat([]byte{1}, 16), EndpointId: bytes.Repeat([]byte{2}, 16), Epoch: 3, ConfigVersion: 4, Ladder: 5, Attempts: 6, NotBefore: 7,
		Event: &Event{Tenant: "t", Id: "i", Type: "y", Key: "k", Time: 8, PublishedAt: 9, Data: []byte("1.10"), Traceparent: "p", Tracestate: "s", Offset: 10},
		Last:  &LastAttempt{At: 11, StatusCode: 500, Error: "e"},
	}
}

func TestStoredFormat(t *testing.T) {
	value, err := Encode(example())
	if got := hex.EncodeToString(value); err != nil || got != storedDelivery {
		t.Fatalf("got %s, %v", got, err)
	}
	if d, err := DecodeDelivery(value); err != nil || !proto.Equal(d, example()) {
		t.Errorf("got %v, %v", d, err)
	}
}

func TestOnlyALaterFormatStopsAStage(t *testing.T) {
	for value, newer := range map[string]bool{"\x02abc": true, "": false, `{"tenant":"acme"}`: false, "\x01": false, "\x01\xff": false} {
		if _, err := DecodeDelivery([]byte(value)); err == nil || errors.Is(err, ErrNewerFormat) != newer {
			t.Errorf("%q: got %v", value, err)
		}
	}
}

func FuzzDecodeDelivery(f *testing.F) {
	value, _ := hex.DecodeString(storedDelivery)
	f.Add(value)
	f.Fuzz(func(t *testing.T, value []byte) {
		d, err := DecodeDelivery(value)
		if err != nil {
			return
		}
		if _, err := Encode(d.Progress(Status_STATUS_PENDING).Outcome()); err != nil {
			t.Fatalf("a delivery that was accepted has no outcome: %v", err)
		}
	})
}
