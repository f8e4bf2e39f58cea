package record

import "errors"

// A large payload is written to the deliveries topic once for each deliverer, in one of the event's deliveries: the
// carrier. The others say where that is.

// MinCarriedBytes is the smallest payload for which that is worth a wait for the carrier's offset.
const MinCarriedBytes = 16 << 10

// carriedFormat is that of a delivery which has a carrier.
const carriedFormat = 2

// WithoutData returns a copy of the event for a delivery that has a carrier.
func (e *Event) WithoutData() *Event {
	return &Event{Tenant: e.Tenant, Id: e.Id, Type: e.Type, PublishedAt: e.PublishedAt, Offset: e.Offset}
}

// WithCarrier completes an encoded delivery whose event is WithoutData.
func WithCarrier(value []byte, partition int32, offset int64) []byte {
	value[0] = carriedFormat
	value, position := begin(value, deliveryCarrier)
	return end(appendNumber(appendNumber(value, 1, partition), 2, offset), position)
}

// decodeCarried reads a value of carriedFormat.
func decodeCarried(value []byte) (*Delivery, error) {
	d, err := DecodeDelivery(append([]byte{format}, value[1:]...))
	if err == nil && (d.Carrier == nil || d.Carrier.Partition < 0 || d.Carrier.Offset < 0) {
		return nil, errors.New("not a delivery: it has neither a payload nor a carrier")
	}
	return d, err
}

// Complete gives a delivery its carrier's event, and reports whether that is the right one. It is not if Kafka has lost
// the carrier and used its offset again.
func (d *Delivery) Complete(carried *Event) bool {
	e := d.Event
	if len(carried.GetData()) == 0 || carried.Tenant != e.Tenant || carried.Id != e.Id || carried.PublishedAt != e.PublishedAt || carried.Offset != e.Offset {
		return false
	}
	d.Event, d.Carrier = carried, nil
	return true
}
