package event

import (
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/google/uuid"
)

// Derived IDs are stored and receivers deduplicate by them, so what is hashed here must never change.
const (
	positionDomain = 'p'
	deliveryDomain = 'd'
)

// PositionID derives the ID of an event that has none from its record's position. The timestamp keeps a
// re-created topic, whose offsets start again, from repeating IDs.
func PositionID(topic string, partition int32, offset int64, timestamp time.Time) string {
	b := append(make([]byte, 0, 288), positionDomain)
	b = binary.BigEndian.AppendUint32(b, uint32(partition))
	b = binary.BigEndian.AppendUint64(b, uint64(offset))
	b = binary.BigEndian.AppendUint64(b, uint64(timestamp.UnixMilli()))
	return hashToUUID(append(b, topic...)).String()
}

// DeliveryID derives the ID of an event's delivery to an endpoint. It does not allocate for a valid tenant and ID.
func DeliveryID(tenant, eventID string, endpointID uuid.UUID) uuid.UUID {
	b := append(make([]byte, 0, 288), deliveryDomain)
	b = append(b, endpointID[:]...)
	b = binary.AppendUvarint(b, uint64(len(tenant)))
	return hashToUUID(append(append(b, tenant...), eventID...))
}

// hashToUUID returns a version 8 UUID, the version that RFC 9562 gives to names hashed with SHA-256.
func hashToUUID(name []byte) uuid.UUID {
	sum := sha256.Sum256(name)
	id := uuid.UUID(sum[:16])
	id[6] = id[6]&0x0f | 0x80
	id[8] = id[8]&0x3f | 0x80
	return id
}
