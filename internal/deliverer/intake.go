package deliverer

import (
	"context"
	"errors"
	"fmt"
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

	mu sync.Mutex
	// behind has the timestamp of the last record read from each partition that has more.
	behind map[int32]time.Time
}

func (in *intake) start(ctx context.Context) {
	in.parent, in.behind = ctx, map[int32]time.Time{}
	in.ctx, in.interrupt = context.WithCancel(ctx)
}

// flush returns once nothing polled before it is left to admit, so that a partition's new assignment cannot be given
// records from its last one. Calls must not overlap.
func (in *intake) flush() {
	in.interrupt()
	in.polling.Lock()
	defer in.polling.Unlock()
	in.ctx, in.interrupt = context.WithCancel(in.parent)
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
	d.intake.polling.Lock()
	defer d.intake.polling.Unlock()
	for _, batch := range d.group.Poll(d.intake.ctx, lane.PollSize) {
		if err := d.admit(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

func (d *deliverer) admit(ctx context.Context, batch kafka.Batch) error {
	records, version := d.intake.records[:0], int64(0)
	var deadLetters *kafka.Acks
	for _, polled := range batch.Records {
		delivery, err := d.intake.decoder.Delivery(polled.Value)
		switch {
		case err == nil:
			version = max(version, delivery.ConfigVersion)
		case polled.Attrs.IsControl():
			delivery = nil
		case errors.Is(err, record.ErrNewerFormat):
			return fmt.Errorf("%s at offset %d: %w", batch.Partition, polled.Offset, err)
		default:
			if deadLetters == nil {
				deadLetters = kafka.NewAcks()
			}
			deadLetters.Produce(ctx, d.producer, d.dead.For(polled, err.Error()))
		}
		records = append(records, lane.Record{Offset: polled.Offset, Delivery: delivery, Size: len(polled.Value)})
	}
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
	if !batch.Last {
		behind = batch.Records[len(batch.Records)-1].Timestamp
	}
	d.intake.setBehind(number, behind)
	return nil
}
