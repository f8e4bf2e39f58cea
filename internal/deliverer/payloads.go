package deliverer

import (
	"context"
	"errors"
	"time"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	// maxCarriedBytes is more than fanout has on its way to one deliverer, so a carrier is rarely forgotten too soon.
	maxCarriedBytes = 8 << 20
	carrierPatience = 3 * time.Second
	// unreadablePatience is how long a carrier may lie beyond its partition's end before it counts as lost.
	unreadablePatience = 10 * time.Second
)

type position struct {
	partition int32
	offset    int64
}

// carriers keeps the events of the latest records that may be the carriers of other deliveries.
type carriers struct {
	events map[position]*record.Event
	// order is from the oldest to the newest.
	order []position
	bytes int
	// unreadable has the latest offset of each partition that was beyond its end.
	unreadable map[int32]sighting
}

type sighting struct {
	offset int64
	at     time.Time
}

// isLost is told that a position is beyond its partition's end, and reports whether that has lasted.
func (c *carriers) isLost(at position) bool {
	if c.unreadable == nil {
		c.unreadable = map[int32]sighting{}
	}
	if first, seen := c.unreadable[at.partition]; seen && first.offset == at.offset {
		return time.Since(first.at) > unreadablePatience
	}
	c.unreadable[at.partition] = sighting{at.offset, time.Now()}
	return false
}

func (c *carriers) note(at position, e *record.Event) {
	if len(e.GetData()) < record.MinCarriedBytes {
		return
	}
	if c.events == nil {
		c.events = map[position]*record.Event{}
	}
	if before := c.events[at]; before != nil {
		c.bytes -= len(before.Data)
	} else {
		c.order = append(c.order, at)
	}
	c.events[at], c.bytes = e, c.bytes+len(e.Data)
	for ; c.bytes > maxCarriedBytes; c.order = c.order[1:] {
		c.bytes -= len(c.events[c.order[0]].Data)
		delete(c.events, c.order[0])
	}
}

// complete gives a delivery the payload that its carrier has, and reports whether Kafka still has that. The carrier has
// usually just been polled. It is fetched if it went to an earlier owner, or if its partition is behind this one.
func (d *deliverer) complete(ctx context.Context, delivery *record.Delivery) (found bool, err error) {
	in, at := &d.intake, position{delivery.Carrier.Partition, delivery.Carrier.Offset}
	if delivery.Complete(in.carriers.events[at]) {
		return true, nil
	}
	d.metrics.fetched.Inc()
	err = d.rt.Retry(ctx, monitor.Kafka, "fetch a payload", func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, carrierPatience)
		defer cancel()
		records, err := kafka.ReadAt(ctx, d.reporter, kafka.Partition{Topic: d.deliveriesTopic, Number: at.partition}, at.offset)
		if errors.Is(err, kafka.ErrNotReadable) && in.carriers.isLost(at) {
			return nil
		}
		for _, r := range records {
			other, _ := in.decoder.Delivery(r.Value) // what is wrong with it is for its own partition's reader to report
			in.carriers.note(position{r.Partition, r.Offset}, other.GetEvent())
			found = found || r.Offset == at.offset && delivery.Complete(other.GetEvent())
		}
		return err
	})
	return found, err
}
