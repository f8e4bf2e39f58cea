package notice

import (
	"context"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// sweepInterval is how often a relay looks for what a crashed process left in the outbox.
const sweepInterval = 5 * time.Second

// Relay carries suspensions and ended epochs from the outboxes in Postgres to history and to the operator.
type Relay struct {
	store  *postgres.Store
	client *kgo.Client
	topics kafka.Topics
	wake   chan struct{}
}

// NewRelay makes a relay that writes with the client.
func NewRelay(store *postgres.Store, client *kgo.Client, topics kafka.Topics) *Relay {
	return &Relay{store: store, client: client, topics: topics, wake: make(chan struct{}, 1)}
}

// Wake is for after a change that may have put something in an outbox.
func (r *Relay) Wake() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// Run relays until ctx ends.
func (r *Relay) Run(ctx context.Context, mon *monitor.Monitor) {
	sweep := time.NewTicker(sweepInterval)
	defer sweep.Stop()
	for mon.Retry(ctx, monitor.Postgres, "announce changes of endpoint state", r.drain) == nil {
		select {
		case <-r.wake:
		case <-sweep.C:
		case <-ctx.Done():
			return
		}
	}
}

func (r *Relay) drain(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, postgres.CallTimeout)
	defer cancel()
	if err := r.store.DrainEpisodes(ctx, r.announceEpisodes); err != nil {
		return err
	}
	return r.store.DrainEndedEpochs(ctx, r.announce)
}

func (r *Relay) announceEpisodes(ctx context.Context, page []endpoint.Episode) error {
	acks := kafka.NewAcks()
	for _, episode := range page {
		told, err := OfEpisode(episode)
		if err != nil {
			return err
		}
		if told != nil {
			acks.Produce(ctx, r.client, r.topics.EventRecord(told))
		}
	}
	return acks.Wait(ctx)
}

func (r *Relay) announce(ctx context.Context, page []endpoint.EndedEpoch) error {
	acks := kafka.NewAcks()
	for _, ended := range page {
		outcome, err := kafka.OutcomeRecord(r.topics.Outcomes(), &record.Outcome{Fact: &record.Outcome_EpochEnded{EpochEnded: &record.EpochEnded{
			Tenant: ended.Tenant, EndpointId: ended.EndpointID[:], Epoch: ended.Epoch, At: ended.EndedAt.UnixMicro(),
		}}})
		if err != nil {
			return err
		}
		acks.Produce(ctx, r.client, outcome)
		told, err := Disabled(ended)
		if err != nil {
			return err
		}
		if told != nil {
			acks.Produce(ctx, r.client, r.topics.EventRecord(told))
		}
	}
	return acks.Wait(ctx)
}
