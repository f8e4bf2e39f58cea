package deliverer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hookflume/hookflume/internal/deliverer/lane"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// intake is the poll loop's state. Rebalances are not held off while it works, nor it while they do: a hand-over can
// take as long as a hanging request, and the partitions that stay must keep flowing.
type intake struct {
	parent context.Context

	// polling is held from a poll until its records are admitted, and guards the fields up to mu.
	polling   sync.Mutex
	ctx       context.Context
	interrupt context.CancelFunc
	records   []lane.Record
	decoder   record.Decoder
	carriers  carriers
	// pending is what has been polled and not yet admitted.
	pending []pending

	mu sync.Mutex
	// behind has the timestamp of the last record read from each partition that has more.
	behind map[int32]time.Time
}

// pending is a batch with what each of its records decodes to.
type pending struct {
	kafka.Batch
	decoded []decoded
}

// decoded has neither field set for a transaction marker.
type decoded struct {
	delivery *record.Delivery
	unusable error
}

// maxAdmitBytes bounds what is admitted between two looks at the lanes' room. A fetch's own bound does not cover the
// payloads that other records carry.
const maxAdmitBytes = 4 << 20

func (in *intake) start(ctx context.Context) {
	in.parent, in.behind = ctx, map[int32]time.Time{}
	in.ctx, in.interrupt = context.WithCancel(ctx)
}

// flush drops what has been polled from the partitions and not admitted, so that their new assignment cannot be given
// records from their last one. Calls must not overlap.
func (in *intake) flush(assigned map[kafka.Partition]kafka.Commit) {
	in.interrupt()
	in.polling.Lock()
	defer in.polling.Unlock()
	in.ctx, in.interrupt = context.WithCancel(in.parent)
	in.pending = slices.DeleteFunc(in.pending, func(p pending) bool {
		_, isAssigned := assigned[p.Partition]
		return isAssigned
	})
}

func (in *intake) setBehind(partition int32, at time.Time) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.behind[partition] = at
}

func (in *intake) oldest() (oldest time.Time) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, at := range in.behind {
		oldest = kafka.Earlier(oldest, at)
	}
	return oldest
}

// poll admits one poll's records, once there is room for them.
func (d *deliverer) poll(ctx context.Context) error {
	if !d.lanes.HasRoom() {
		select {
		case <-d.lanes.Room:
		case <-ctx.Done():
		}
		return nil
	}
	in := &d.intake
	in.polling.Lock()
	defer in.polling.Unlock()
	if len(in.pending) == 0 {
		for _, batch := range d.group.Poll(in.ctx, lane.PollSize) {
			if err := in.decode(batch); err != nil {
				return err
			}
		}
	}
	for room := maxAdmitBytes; room > 0 && len(in.pending) > 0 && in.ctx.Err() == nil; {
		if err := d.admit(ctx, &in.pending[0], &room); err != nil {
			return err
		}
		if len(in.pending[0].Records) == 0 {
			in.pending = slices.Delete(in.pending, 0, 1)
		}
	}
	return nil
}

// decode adds a batch to what is pending.
func (in *intake) decode(batch kafka.Batch) error {
	p := pending{batch, make([]decoded, len(batch.Records))}
	for i, polled := range batch.Records {
		delivery, err := in.decoder.Delivery(polled.Value)
		switch {
		case polled.Attrs.IsControl():
		case errors.Is(err, record.ErrNewerFormat):
			return fmt.Errorf("%s at offset %d: %w", batch.Partition, polled.Offset, err)
		default:
			p.decoded[i] = decoded{delivery, err}
			in.carriers.note(position{polled.Partition, polled.Offset}, delivery.GetEvent())
		}
	}
	in.pending = append(in.pending, p)
	return nil
}

// admit gives the lanes the start of a batch, until it has used up the room or is interrupted by a rebalance.
func (d *deliverer) admit(ctx context.Context, batch *pending, room *int) error {
	records, version := d.intake.records[:0], int64(0)
	var deadLetters *kafka.Acks
	for i := 0; i < len(batch.Records) && *room > 0; i++ {
		polled, next := batch.Records[i], batch.decoded[i]
		size := len(polled.Value)
		if at := next.delivery.GetCarrier(); at != nil {
			found, err := d.complete(d.intake.ctx, next.delivery)
			if err != nil && d.intake.ctx.Err() != nil {
				break
			} else if err != nil {
				return err
			}
			if size += len(next.delivery.Event.Data); !found {
				next = decoded{unusable: fmt.Errorf(
					"its payload was in partition %d at offset %d, which Kafka no longer has; `hookflume repair` queues it again from history", at.Partition, at.Offset)}
			}
		}
		if next.unusable != nil {
			if deadLetters == nil {
				deadLetters = kafka.NewAcks()
			}
			deadLetters.Produce(ctx, d.producer, d.dead.For(polled, next.unusable.Error()))
		}
		records = append(records, lane.Record{Offset: polled.Offset, Delivery: next.delivery, Size: size})
		version, *room = max(version, next.delivery.GetConfigVersion()), *room-size
	}
	if len(records) == 0 {
		return nil
	}
	last := batch.Records[len(records)-1]
	batch.Records, batch.decoded = batch.Records[len(records):], batch.decoded[len(records):]
	if deadLetters != nil {
		if err := deadLetters.Wait(ctx); err != nil {
			return err
		}
	}
	d.awaitConfig(ctx, version)

	number := batch.Partition.Number
	if !d.lanes.Admit(number, records) {
		d.rt.Log.Error().Stringer("partition", batch.Partition).Int64("offset", records[0].Offset).
			Msg("the partition's offsets went backwards, so Kafka has lost records; continuing from here, and some may be sent again")
		d.lanes.Assign(number, records[0].Offset, "", true)
		d.lanes.Admit(number, records)
	}
	clear(records)
	d.intake.records = records

	var behind time.Time
	if (!batch.Last || len(batch.Records) > 0) && slices.Contains(d.lanes.Partitions(), number) {
		behind = last.Timestamp
	}
	d.intake.setBehind(number, behind)
	return nil
}
