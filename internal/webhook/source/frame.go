package source

import (
	"encoding/binary"
	"errors"
	"slices"
	"strconv"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

// The headers in which Confluent's serializers can put what would otherwise be a prefix.
const (
	keySchemaHeader   = "__key_schema_id"
	valueSchemaHeader = "__value_schema_id"
)

// ErrWait is in the error of a record whose schema is yet to come from the registry. Nothing is wrong with the record.
var ErrWait = errors.New("waiting for the schema registry")

// Registry knows the schemas that records name.
type Registry interface {
	// Decode returns a frame's payload as JSON. It refuses a schema of another format, unless Auto is wanted.
	Decode(f Frame, wanted Format) ([]byte, error)
}

// SchemaID names a schema by its number or by its GUID.
type SchemaID struct {
	Number uint32
	GUID   uuid.UUID
}

func (id SchemaID) String() string {
	if id.GUID != uuid.Nil {
		return id.GUID.String()
	}
	return strconv.FormatUint(uint64(id.Number), 10)
}

// Frame is a key or a value in Confluent's wire format.
type Frame struct {
	Schema SchemaID
	// Payload is what follows the ID. For Protobuf it begins with the message's indexes.
	Payload []byte
	// inHeader is set when the ID came from a header, and so cannot be a chance likeness.
	inHeader bool
}

// findFrame looks for a schema's ID in the named header, and then at the start of the data.
func findFrame(data []byte, headers []event.Header, name string) (Frame, bool) {
	for _, h := range slices.Backward(headers) {
		if h.Key != name {
			continue
		}
		if f, ok := cutID(h.Value); ok {
			f.Payload, f.inHeader = slices.Concat(f.Payload, data), true
			return f, true
		}
	}
	return cutID(data)
}

// cutID takes no ID of zero: registries count from 1, and so a key that is a small 64-bit integer is not mistaken.
func cutID(b []byte) (f Frame, ok bool) {
	switch {
	case len(b) >= 5 && b[0] == 0:
		f = Frame{Schema: SchemaID{Number: binary.BigEndian.Uint32(b[1:])}, Payload: b[5:]}
	case len(b) >= 17 && b[0] == 1:
		f = Frame{Schema: SchemaID{GUID: uuid.UUID(b[1:17])}, Payload: b[17:]}
	}
	return f, f.Schema != SchemaID{}
}
