package repair

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/rs/zerolog"

	"github.com/hookflume/hookflume/internal/fanout"
	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	// Events are looked up in history a page at a time, and stored in runs as fanout's are.
	pageEvents, pageBytes = 2000, 4 << 20
	runBytes, workBytes   = 128 << 10, 500
)

// findUndoneErasures lists the erasures that only history knows of. It lacks those tenants' events, which are not lost.
func (r *repair) findUndoneErasures(ctx context.Context) error {
	noted, err := r.history.Generations(ctx)
	if err != nil || len(noted) == 0 {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	known, err := r.store.CutoffsSince(ctx, 0)
	if err != nil {
		return err
	}
	for _, cutoff := range known {
		if cutoff.Generation >= noted[cutoff.Tenant] {
			delete(noted, cutoff.Tenant)
		}
	}
	r.result.EraseAgain = slices.AppendSeq(r.result.EraseAgain, maps.Keys(noted))
	slices.Sort(r.result.EraseAgain)
	return nil
}

// rereadEvents finds the events that fanout deferred in a time that Postgres has lost. They are among the offsets that
// Kafka has as committed and Postgres has no word of, and history does not have them.
func (r *repair) rereadEvents(ctx context.Context) error {
	if err := r.awaitFanout(ctx); err != nil {
		return err
	}
	gaps, err := r.gaps(ctx)
	if err != nil || len(gaps) == 0 {
		return err
	}
	var left int64
	for _, gap := range gaps {
		left += gap.To - gap.From
	}
	r.say("reading %d records again that fanout read in a time that Postgres has lost", left)
	return r.withHistory(ctx, func() error { return r.reread(ctx, gaps, left) })
}

func (r *repair) reread(ctx context.Context, gaps []deferred.Span, left int64) error {
	for _, gap := range gaps {
		var page []*record.Work
		bytes, done := 0, gap
		flush := func(to int64) error {
			done.To, left = to, left-(to-done.From)
			err := r.deferAgain(ctx, done, page)
			page, bytes, done.From = nil, 0, to
			r.tick("%d records to go, and %d lost events so far", left, r.result.Events)
			return err
		}
		err := fanout.Reread(ctx, r.Fanout, zerolog.New(r.out).Level(zerolog.WarnLevel), r.store, gap, func(w *record.Work) error {
			if page, bytes = append(page, w), bytes+len(w.Event.Data); len(page) < pageEvents && bytes < pageBytes {
				return nil
			}
			return flush(w.Event.Offset + 1)
		})
		if err == nil {
			err = flush(gap.To)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// gaps reads the commits first, because fanout makes them after it has written to Postgres.
func (r *repair) gaps(ctx context.Context) (gaps []deferred.Span, err error) {
	read, err := r.standings(ctx, "fanout", r.eventTopics...)
	if err != nil {
		return nil, err
	}
	since, err := deferred.TrackedSince(ctx, r.store)
	if err != nil {
		return nil, err
	}
	asking, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	details, err := kafka.Describe(asking, r.client, r.eventTopics...)
	tracked, listErr := r.admin.ListOffsetsAfterMilli(asking, since.UnixMilli(), r.eventTopics...)
	if err := cmp.Or(err, details.Error(), listErr, tracked.Error()); err != nil {
		return nil, fmt.Errorf("read the offsets of %v: %w", r.eventTopics, err)
	}
	for p, s := range read {
		committed := kafka.Range{From: max(s.Start, r.live.First(p)), To: min(s.Offset, s.End)}
		found, err := deferred.Gaps(ctx, r.store, deferred.Span{Partition: p, TopicID: uuid.UUID(details[p.Topic].ID), Range: committed}, tracked[p.Topic][p.Number].Offset)
		if err != nil {
			return nil, err
		}
		gaps = append(gaps, found...)
	}
	return gaps, nil
}

// deferAgain stores those of a span's events that history lacks, and closes that part of the gap in the same transaction.
// Fanout finds them as it does the work of an instance that had lost its partition.
func (r *repair) deferAgain(ctx context.Context, span deferred.Span, page []*record.Work) error {
	events := make([]*record.Event, len(page))
	for i, w := range page {
		events[i] = w.Event
	}
	lacks, err := r.history.Lacks(ctx, events)
	if err != nil {
		return err
	}
	type run struct{ row, bytes int }
	update, open, lost := &deferred.Update{Read: []deferred.Span{span}}, map[string]*run{}, 0
	for i, w := range page {
		if _, erased := slices.BinarySearch(r.result.EraseAgain, w.Event.Tenant); erased || !lacks[i] {
			continue
		}
		last := open[w.Event.Tenant]
		if last == nil || last.bytes >= runBytes {
			last = &run{row: len(update.Add)}
			open[w.Event.Tenant] = last
			update.Add = append(update.Add, deferred.Row{ID: uuid.New(), Key: deferred.Key{Partition: span.Partition, Tenant: w.Event.Tenant}, Since: time.Now()})
		}
		row := &update.Add[last.row]
		row.Work, last.bytes, lost = append(row.Work, w), last.bytes+len(w.Event.Data)+workBytes, lost+1
	}
	if !r.DryRun {
		if err := update.Save(ctx, r.store); err != nil {
			return err
		}
	}
	r.result.Events += lost
	return nil
}
