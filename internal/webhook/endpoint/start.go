package endpoint

import (
	"time"

	"github.com/google/uuid"
)

// Start is the point in the source topics from which an endpoint gets events. It is in offsets because producers'
// clocks cannot be trusted and fanout may lag by any amount.
type Start struct {
	At     time.Time  `json:"at"`
	Topics []TopicEnd `json:"topics"`
}

// TopicEnd is where a topic ended, by partition.
type TopicEnd struct {
	Topic   string    `json:"topic"`
	ID      uuid.UUID `json:"id"`
	Offsets []int64   `json:"offsets"`
}

// Position is where fanout read an event.
type Position struct {
	Topic     string
	TopicID   uuid.UUID
	Partition int32
	Offset    int64
	Timestamp time.Time
}

// Covers reports whether the event at p came after the start. Only for a topic that has become a source since, or has
// been created anew, does the record's timestamp decide.
func (s *Start) Covers(p Position) bool {
	for _, end := range s.Topics {
		if end.Topic == p.Topic && (end.ID == p.TopicID || end.ID == uuid.Nil || p.TopicID == uuid.Nil) {
			return int(p.Partition) >= len(end.Offsets) || p.Offset >= end.Offsets[p.Partition]
		}
	}
	return !p.Timestamp.Before(s.At.Truncate(time.Millisecond))
}
