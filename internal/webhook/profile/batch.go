package profile

import (
	"strings"

	"github.com/google/uuid"
)

// BatchType is the event type in the headers of a batch.
const BatchType = "webhook.batch"

// idsPerLine keeps each header line under the 8 KiB that common servers allow.
const idsPerLine = 100

// FixesBody reports whether the profile signs inside its body, which then cannot be transformed or batched.
func (p *Profile) FixesBody() bool { return p.scheme == inlineHMAC }

// Batch makes one message of several, whose body is an array of theirs. Its ID is the same whenever its members are.
func (p *Profile) Batch(members []Message) Message {
	batch := Message{EventType: BatchType, members: make([]string, len(members))}
	size := 1
	for i := range members {
		size += envelopeSize + max(len(members[i].Data), len(members[i].Body))
	}
	body, ids, separator := make([]byte, 0, size), make([]byte, 0, len(members)*len(uuid.Nil)), byte('[')
	for i := range members {
		m := &members[i]
		parts := p.bodyOf(append(body, separator), m)
		body, ids, separator = append(append(parts[0], parts[1]...), parts[2]...), append(ids, m.DeliveryID[:]...), ','
		batch.members[i], batch.Attempt = m.DeliveryID.String(), max(batch.Attempt, m.Attempt)
	}
	body = append(body, ']')
	batch.DeliveryID, batch.Body = uuid.NewSHA1(uuid.Nil, ids), body
	batch.EventID = batch.DeliveryID.String()
	return batch
}

// MembersHeader names the header that lists the delivery IDs of a batch, in the order of its body.
func (p *Profile) MembersHeader() string {
	if prefix, branded := strings.CutSuffix(p.headers.signature, "Signature"); branded {
		return prefix + "Delivery-Ids"
	}
	return "webhook-ids"
}
