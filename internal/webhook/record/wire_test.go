package record

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// fill sets most fields of a message, including any that are added to it later.
func fill(m protoreflect.Message, random *rand.Rand) {
	for i := range m.Descriptor().Fields().Len() {
		f := m.Descriptor().Fields().Get(i)
		if random.IntN(5) == 0 {
			continue
		}
		text, number := strings.Repeat("é", random.IntN(200)), int64(random.Uint64())>>random.IntN(64)
		switch f.Kind() {
		case protoreflect.MessageKind:
			fill(m.Mutable(f).Message(), random)
		case protoreflect.StringKind:
			m.Set(f, protoreflect.ValueOfString(text))
		case protoreflect.BytesKind:
			m.Set(f, protoreflect.ValueOfBytes([]byte(text)))
		case protoreflect.EnumKind:
			m.Set(f, protoreflect.ValueOfEnum(protoreflect.EnumNumber(number)))
		case protoreflect.Uint32Kind:
			m.Set(f, protoreflect.ValueOfUint32(uint32(number)))
		default:
			m.Set(f, protoreflect.ValueOfInt64(number))
		}
	}
}

func TestAppendOutcomeAgreesWithTheGeneratedCode(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		p := new(Progress)
		fill(p.ProtoReflect(), random)
		if want, err := Encode(p.Outcome()); err != nil || !bytes.Equal(p.AppendOutcome(nil), want) {
			t.Fatalf("they differ on %v (%v)", p, err)
		}
	}
	broken := &Progress{Last: &LastAttempt{Error: "cut \xc3"}}
	if o, err := DecodeOutcome(broken.AppendOutcome(nil)); err != nil || o.GetProgress().GetLast().GetError() != "cut " {
		t.Errorf("got %v, %v", o, err)
	}
}

func TestCostElsewhereIsAddedToAnEncodedDelivery(t *testing.T) {
	value, _ := Encode(example())
	want := example()
	want.CostElsewhere = 1<<32 - 1
	longer := WithCostElsewhere(value, want.CostElsewhere)
	if got, err := DecodeDelivery(longer); err != nil || !proto.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestACarriedDeliveryTakesOnlyItsOwnEvent(t *testing.T) {
	d := example()
	d.Event = d.Event.WithoutData()
	value, _ := Encode(d)
	value = WithCarrier(value, 3, 1<<40)
	if _, err := DecodeDelivery(value); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("a reader that expects a payload got %v", err)
	}
	got, err := new(Decoder).Delivery(value)
	if err != nil || got.Carrier.GetPartition() != 3 || got.Carrier.GetOffset() != 1<<40 {
		t.Fatalf("got %v, %v", got, err)
	}
	other := example().Event
	other.Tenant = "u"
	if got.Complete(nil) || got.Complete(other) || got.Complete(d.Event) {
		t.Errorf("it took %v", got.Event)
	}
	if !got.Complete(example().Event) || !proto.Equal(got, example()) {
		t.Errorf("got %v", got)
	}
	if _, err := new(Decoder).Delivery([]byte("\x03abc")); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("a later format gave %v", err)
	}
}

func TestADecoderSharesOnlyEqualEvents(t *testing.T) {
	var c Decoder
	read := func(change func(*Delivery)) *Event {
		d := example()
		change(d)
		value, _ := Encode(d)
		got, err := c.Delivery(value)
		clear(value)
		if err != nil || !proto.Equal(got, d) {
			t.Fatalf("got %v, %v", got, err)
		}
		return got.Event
	}
	first := read(func(*Delivery) {})
	if read(func(d *Delivery) { d.Attempts++ }) != first {
		t.Error("the same event was decoded again")
	}
	read(func(d *Delivery) { d.Event.Tenant = "u" })
	read(func(d *Delivery) { d.Event.Data = []byte("1.11") })
	for i := range 20 {
		read(func(d *Delivery) { d.Event.Offset, d.Event.Data = int64(i), make([]byte, maxSharedBytes/8) })
	}
	if len(c.recent) > 8 {
		t.Errorf("it keeps %d large events", len(c.recent))
	}
}

func FuzzDecoder(f *testing.F) {
	value, _ := Encode(example())
	f.Add(value)
	f.Add(append(bytes.Clone(value), value[1:]...))
	f.Add(append(bytes.Clone(value), 0x1a, 3, 0x3a, 1, 'x'))
	f.Add(value[:len(value)-1])
	var c Decoder
	f.Fuzz(func(t *testing.T, value []byte) {
		if bytes.HasPrefix(value, []byte{carriedFormat}) {
			return
		}
		want, wantErr := DecodeDelivery(value)
		for range 2 {
			if got, err := c.Delivery(value); (err == nil) != (wantErr == nil) || !proto.Equal(got, want) {
				t.Fatalf("got %v, %v; want %v, %v", got, err, want, wantErr)
			}
		}
	})
}
