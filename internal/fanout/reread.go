package fanout

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/fanout/dedupe"
	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/registry"
	"github.com/hookflume/hookflume/internal/webhook/record"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

const (
	// schemaPatience is how long Reread waits for the registry to give one schema.
	schemaPatience = time.Minute
	// cutEvery is how many events Reread remembers before it forgets the oldest.
	cutEvery = 10_000
)

// Reread visits the events in a span as the stage would take them now. It writes nothing, and passes over repeats,
// erased events and the records that are not events.
func Reread(ctx context.Context, s Settings, log zerolog.Logger, store *postgres.Store, span deferred.Span, visit func(*record.Work) error) error {
	rt := daemon.NewRuntime("fanout", log)
	topics := s.Kafka.Topics()
	f := &fanout{rt: rt, store: store, forms: s.Forms, reads: s.Sources.Reads(topics), eventsTopic: topics.Events(), seen: dedupe.New(), erasures: erasures{}}
	f.metrics = newMetrics(rt, deferred.NewQueue())
	schemas, err := registry.Open(s.Registry, rt.Monitor)
	if err != nil {
		return err
	}
	defer schemas.Close()
	f.reader = schemas.Reader()
	loading, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	catalogue, err := store.CatalogueSince(loading, 0)
	if err != nil {
		return err
	}
	if err := errors.Join(f.loadCatalogue(loading, catalogue), f.loadErasures(loading, 0), f.seen.Load(loading, store, span.Partition)); err != nil {
		return err
	}

	batch, count := &kafka.Batch{Partition: span.Partition, TopicID: span.TopicID}, 0
	return kafka.Scan(ctx, s.Kafka, map[kafka.Partition]kafka.Range{span.Partition: span.Range}, func(r *kgo.Record) error {
		if r.Attrs.IsControl() || r.Offset < span.From || r.Offset >= span.To {
			return nil
		}
		w, err := f.workIn(batch, r, time.Now())
		for began := time.Now(); errors.Is(err, source.ErrWait); w, err = f.workIn(batch, r, time.Now()) {
			if time.Since(began) > schemaPatience || !monitor.Sleep(ctx, soonestRetry) {
				return fmt.Errorf("%s at offset %d: %w", span.Partition, r.Offset, err)
			}
		}
		if w == nil {
			return nil
		}
		if count++; count%cutEvery == 0 {
			f.seen.Cut(time.Now())
		}
		return visit(w)
	}, kgo.FetchIsolationLevel(kgo.ReadCommitted()))
}
