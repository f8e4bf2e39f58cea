package kafka

import (
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

// headerOrigin is on a requeued dead letter. It has the record's first position, and when it first became a dead letter.
const (
	headerOrigin = "hookflume-origin"
	originFormat = "%s %d %d %d"
)

// SetOrigin tells fanout where a record that is being requeued came from, unless it has been requeued before.
func SetOrigin(r *kgo.Record, at endpoint.Position) {
	if _, has := Origin(r); !has {
		value := fmt.Appendf(nil, originFormat, at.Topic, at.Partition, at.Offset, at.Timestamp.UnixMilli())
		r.Headers = append(slices.Clip(r.Headers), kgo.RecordHeader{Key: headerOrigin, Value: value})
	}
}

// Origin reads what SetOrigin wrote.
func Origin(r *kgo.Record) (at endpoint.Position, has bool) {
	for _, header := range r.Headers {
		if header.Key != headerOrigin {
			continue
		}
		var millis int64
		if _, err := fmt.Sscanf(string(header.Value), originFormat, &at.Topic, &at.Partition, &at.Offset, &millis); err == nil && at.Partition >= 0 {
			at.Timestamp = time.UnixMilli(millis)
			return at, true
		}
	}
	return endpoint.Position{}, false
}
