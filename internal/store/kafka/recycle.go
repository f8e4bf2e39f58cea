package kafka

import (
	"math/bits"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"
)

// spare holds records whose values have room for at least 1<<i bytes, and for less than twice that.
var spare [bits.UintSize]sync.Pool

// SpareRecord returns a record whose value is empty, with room for size bytes.
func SpareRecord(topic string, size int) *kgo.Record {
	class := bits.Len(uint(max(size, 2) - 1))
	r, _ := spare[class].Get().(*kgo.Record)
	if r == nil {
		r = &kgo.Record{Value: make([]byte, 0, 1<<class)}
	}
	r.Topic = topic
	return r
}

// Recycle is for the promise of a record from SpareRecord, once nothing refers to the record or its bytes.
func Recycle(r *kgo.Record) {
	*r = kgo.Record{Value: r.Value[:0]}
	spare[bits.Len(uint(cap(r.Value)))-1].Put(r)
}
