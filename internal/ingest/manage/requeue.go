package manage

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	requeuePageRecords = 2000
	requeuePageBytes   = 4 << 20
	requeueTimeout     = 9 * time.Second
)

// requeue starts fresh ladders to one endpoint, a page at a time.
type requeue struct {
	service *Service
	target  *postgres.EndpointState
	topic   string
	ladder  int64
	done    Recovered
	// awaitPage, if set, is called between two pages.
	awaitPage func(context.Context) error

	deliveries, outcomes []*kgo.Record
	bytes                int
}

func (s *Service) newRequeue(target *postgres.EndpointState, topic string) *requeue {
	return &requeue{service: s, target: target, topic: topic, ladder: time.Now().UnixMicro()}
}

// add takes the delivery's last ladder, which the new one must outrank even if another instance's clock was ahead.
func (q *requeue) add(ctx context.Context, e *record.Event, lastLadder int64) error {
	id := event.DeliveryID(e.Tenant, e.Id, q.target.ID)
	d := &record.Delivery{
		Id: id[:], EndpointId: q.target.ID[:], Event: e,
		Epoch: q.target.Epoch, ConfigVersion: q.target.ConfigVersion, Ladder: max(q.ladder, lastLadder+1),
	}
	delivery, err := kafka.DeliveryRecord(q.topic, d)
	if err != nil {
		return q.service.internal(err)
	}
	outcome, err := kafka.OutcomeRecord(q.service.parts.Topics.Outcomes(), d.Progress(record.Status_STATUS_PENDING).Outcome())
	if err != nil {
		return q.service.internal(err)
	}
	q.deliveries, q.outcomes = append(q.deliveries, delivery), append(q.outcomes, outcome)
	if q.bytes += len(delivery.Value); q.bytes < requeuePageBytes && len(q.deliveries) < requeuePageRecords {
		return nil
	}
	if err := q.flush(ctx); err != nil || q.awaitPage == nil {
		return err
	}
	return q.awaitPage(ctx)
}

// flush writes the deliveries before their outcomes. The other way round, a failure between the two would leave
// history calling a delivery pending that nothing will send, and no later recovery would pick it.
func (q *requeue) flush(ctx context.Context) error {
	if err := q.write(ctx, q.deliveries); err != nil {
		return err
	}
	q.done.Queued += len(q.deliveries)
	err := q.write(ctx, q.outcomes)
	q.deliveries, q.outcomes, q.bytes = nil, nil, 0
	return err
}

// write goes on when the caller hangs up, since a cancelled record fails those of other callers behind it.
func (q *requeue) write(ctx context.Context, records []*kgo.Record) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), requeueTimeout)
	defer cancel()
	acks := kafka.NewAcks()
	for _, r := range records {
		acks.Produce(ctx, q.service.parts.Kafka, r)
	}
	return q.service.failed(monitor.Kafka, "topic", acks.Wait(ctx))
}
