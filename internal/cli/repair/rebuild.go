package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// The bounds of one insert.
const batchRows, batchBytes = 50_000, 16 << 20

// RebuildCommand is `hookflume rebuild-history`.
type RebuildCommand struct {
	Kafka   kafka.Settings         `embed:""`
	History history.Settings       `embed:""`
	Audit   postgres.AuditSettings `embed:""`
	Since   time.Time              `env:"-" help:"Read only the outcomes written since this time, such as 2026-01-31T09:00:00Z. Choose one from before the backup began. The default is all that Kafka holds."`
}

// Run prints its progress on standard error.
func (c *RebuildCommand) Run(ctx context.Context) error {
	written, err := c.Rebuild(ctx, os.Stderr)
	if err == nil {
		fmt.Printf("Outcomes written to history: %d\n", written)
	}
	return err
}

// Rebuild copies the outcomes topic into history, beside any recorders and without touching their offsets. A row that is
// there already merges away, and those of erased tenants are left out.
func (c *RebuildCommand) Rebuild(ctx context.Context, out io.Writer) (written int64, err error) {
	store, err := openHistory(ctx, c.History)
	if err != nil {
		return 0, err
	}
	defer store.Close()
	ranges, total, err := c.ranges(ctx)
	if err != nil {
		return 0, err
	}
	if err := c.Audit.Note(ctx, out, postgres.Change{Action: "history.rebuilt", Target: postgres.Installation}); err != nil {
		return 0, err
	}
	p, batch := newProgress(out), history.NewBatch()
	var erased history.Erased
	write := func() error {
		defer batch.Reset()
		if err := erased.Drop(ctx, store, batch); err != nil {
			return err
		}
		return store.Write(ctx, batch)
	}
	p.say("reading %d outcomes", total)
	err = kafka.Scan(ctx, c.Kafka, ranges, func(polled *kgo.Record) error {
		if polled.Attrs.IsControl() {
			return nil
		}
		outcome, err := record.DecodeOutcome(polled.Value)
		if errors.Is(err, record.ErrNewerFormat) {
			return err
		}
		// The recorder has made a dead letter of anything else that cannot be used.
		if err == nil && batch.Add(outcome) == nil {
			written++
		}
		if batch.Rows() < batchRows && batch.Bytes() < batchBytes {
			return nil
		}
		p.tick("%d of %d outcomes, up to about %s", written, total, polled.Timestamp.UTC().Format(time.RFC3339))
		return write()
	})
	if err != nil {
		return 0, err
	}
	return written, write()
}

func (c *RebuildCommand) ranges(ctx context.Context) (ranges map[kafka.Partition]kafka.Range, total int64, err error) {
	client, err := kafka.NewClient(c.Kafka)
	if err != nil {
		return nil, 0, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	admin, topics := kadm.NewClient(client), c.Kafka.Topics()
	held, err := kafka.Standings(ctx, admin, topics.Group("recorder"), topics.Outcomes())
	if err != nil {
		return nil, 0, err
	}
	since, err := admin.ListOffsetsAfterMilli(ctx, max(c.Since.UnixMilli(), 0), topics.Outcomes())
	if err := cmp.Or(err, since.Error()); err != nil {
		return nil, 0, fmt.Errorf("read the offsets of %s: %w", topics.Outcomes(), err)
	}
	ranges = map[kafka.Partition]kafka.Range{}
	for p, s := range held {
		from := max(s.Start, since[p.Topic][p.Number].Offset)
		ranges[p], total = kafka.Range{From: from, To: s.End}, total+max(0, s.End-from)
	}
	return ranges, total, nil
}
