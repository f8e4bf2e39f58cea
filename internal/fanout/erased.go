package fanout

import (
	"context"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/fanout/deferred"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// erasures has the cutoff of every tenant that has been erased.
type erasures map[string]*postgres.Cutoff

// loadErasures reads those after a version of the configuration.
func (f *fanout) loadErasures(ctx context.Context, since int64) error {
	cutoffs, err := f.store.CutoffsSince(ctx, since)
	for _, cutoff := range cutoffs {
		f.erasures[cutoff.Tenant] = cutoff
		f.opened.Store(true) // its work need not wait for room to be dropped
	}
	return err
}

// isErased reports whether an event was published before the erasure of its tenant, or of the tenant that it is a notice about.
func (f *fanout) isErased(batch *kafka.Batch, r *kgo.Record, e *event.Event) bool {
	before := func(tenant string) bool {
		cutoff := f.erasures[tenant]
		return cutoff != nil && !cutoff.Start.Covers(f.origin(batch, r))
	}
	return before(e.Tenant) || e.Tenant == event.OperatorTenant && before(e.Key)
}

// origin is where a record was first published, which for a requeued dead letter is not where it is.
func (f *fanout) origin(batch *kafka.Batch, r *kgo.Record) endpoint.Position {
	if first, isRequeued := kafka.Origin(r); isRequeued && r.Topic == f.eventsTopic {
		if first.Topic == r.Topic {
			first.TopicID = batch.TopicID
		}
		return first
	}
	position := endpoint.Position{Topic: r.Topic, TopicID: batch.TopicID, Partition: r.Partition, Offset: r.Offset, Timestamp: r.Timestamp}
	if !slices.Contains(f.reads, r.Topic) {
		position.Timestamp = time.UnixMicro(math.MaxInt64) // a source that the cutoff lacks began after it
	}
	return position
}

// generation is what the tenant's events are stamped with. Its event IDs are remembered under the name, so that they are
// not taken for repeats of an erased tenant's.
func (x erasures) generation(tenant string) (generation int64, name string) {
	cutoff := x[tenant]
	if cutoff == nil {
		return 0, tenant
	}
	return cutoff.Generation, tenant + " " + strconv.FormatInt(cutoff.Generation, 36)
}

// cover reports whether work was queued before its tenant was erased.
func (x erasures) cover(tenant string, w *record.Work) bool {
	cutoff := x[tenant]
	if cutoff == nil {
		return false
	}
	if w.Event != nil {
		return w.Event.Generation < cutoff.Generation
	}
	d, err := record.DecodeDelivery(w.Delivery)
	return err == nil && x.coverDelivery(d)
}

func (x erasures) coverDelivery(d *record.Delivery) bool {
	cutoff := x[d.Event.Tenant]
	return cutoff != nil && d.ConfigVersion < cutoff.Generation
}

// filter returns a sender that drops the work of erased tenants.
func (x erasures) filter(next deferred.Sender) deferred.Sender {
	if len(x) == 0 {
		return next
	}
	return unerased{x, next}
}

type unerased struct {
	erasures
	next deferred.Sender
}

func (u unerased) Expand(w *record.Work, after uuid.UUID) ([]*record.Target, error) {
	if u.cover(w.Event.Tenant, w) {
		return nil, nil
	}
	return u.next.Expand(w, after)
}

func (u unerased) Send(tenant string, weight, cost int, w *record.Work, target *record.Target) (bool, error) {
	if u.cover(tenant, w) {
		return true, nil
	}
	return u.next.Send(tenant, weight, cost, w, target)
}
