package record

import (
	"math/rand/v2"
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"
)

func TestOutcomeDecoderAgreesWithGeneratedCode(t *testing.T) {
	t.Parallel()
	var values [][]byte
	for _, outcome := range []*Outcome{
		(&Progress{
			DeliveryId: []byte("d"), EndpointId: []byte("e"), Tenant: "acme", EventId: "é", EventType: "t", PublishedAt: -1, Epoch: 1 << 31, Ladder: 1 << 60,
			Status: Status_STATUS_EXHAUSTED, Attempts: 3, NextRetryAt: 4, EventOffset: 5,
			Last: &LastAttempt{At: 6, StatusCode: 500, Error: "no"}, Attempt: &Attempt{DurationMicros: 7, ErrorKind: "k", ResponseBody: []byte{0xff}},
		}).Outcome(),
		(&Progress{Attempt: &Attempt{}}).Outcome(),
		{Fact: &Outcome_Accepted{&Accepted{
			Event: &Event{Id: "1", Data: []byte("{}")}, Targets: []*Target{{DeliveryId: []byte("d"), EndpointId: []byte("e"), Epoch: 2}, {}},
		}}},
		{Fact: &Outcome_Accepted{&Accepted{Targets: []*Target{{}}}}},
		{Fact: &Outcome_EpochEnded{&EpochEnded{Tenant: "acme"}}},
	} {
		value, err := Encode(outcome)
		if err != nil {
			t.Fatal(err)
		}
		values = append(values, value)
	}
	var decoder OutcomeDecoder
	random := rand.New(rand.NewPCG(1, 2))
	for range 20_000 {
		value := slices.Clone(values[random.IntN(len(values))])
		switch at := random.IntN(len(value)); random.IntN(4) {
		case 0:
			value[at] = byte(random.Uint32())
		case 1:
			value = value[:at]
		case 2:
			value = append(value, values[random.IntN(len(values))][1:]...)
		}
		want, wantErr := DecodeOutcome(value)
		if got, err := decoder.Decode(value); (err == nil) != (wantErr == nil) || err == nil && !proto.Equal(got, want) {
			t.Fatalf("%x gave %v, %v; want %v, %v", value, got, err, want, wantErr)
		}
	}
	if got, _ := decoder.Decode(values[0]); got != &decoder.outcome {
		t.Error("an ordinary record was left to the generated code")
	}
}
