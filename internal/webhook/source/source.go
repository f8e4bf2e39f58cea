// Package source turns the records of an existing topic into events, by a mapping written in CEL.
package source

import (
	"time"

	"github.com/google/uuid"
)

// Source is a topic with its mapping.
type Source struct {
	Topic string
	Spec  Spec
	// Start is set when the source is created. Replacing the mapping keeps it.
	Start     Start
	CreatedAt time.Time
	UpdatedAt time.Time
}

// Spec is a mapping as the operator wrote it. Every field but Format is an expression.
type Spec struct {
	When   string `json:"when,omitempty"`
	Tenant string `json:"tenant,omitempty"`
	Type   string `json:"type,omitempty"`
	Data   string `json:"data,omitempty"`
	ID     string `json:"id,omitempty"`
	Key    string `json:"key,omitempty"`
	Time   string `json:"time,omitempty"`
	Format Format `json:"format,omitempty"`
}

// IsEmpty reports whether the spec has no expression.
func (s Spec) IsEmpty() bool { return s == Spec{Format: s.Format} }

// Format is how a record's value is encoded.
type Format string

// The formats. Auto goes by the record's schema, and takes a record without one for JSON.
const (
	Auto     Format = "auto"
	JSON     Format = "json"
	Avro     Format = "avro"
	Protobuf Format = "protobuf"
)

// Start is where a topic ended when it became a source.
type Start struct {
	TopicID uuid.UUID `json:"topic_id"`
	Offsets []int64   `json:"offsets"`
}

// First is the first offset of a partition that belongs to the source. All of a partition added since does, and all
// of a topic that was created anew. A topic's ID is nil where it is not known.
func (s *Start) First(topicID uuid.UUID, partition int32) int64 {
	anew := topicID != s.TopicID && topicID != uuid.Nil && s.TopicID != uuid.Nil
	if anew || int(partition) >= len(s.Offsets) {
		return 0
	}
	return s.Offsets[partition]
}
