package api

import (
	"context"
	"encoding/json"
	"time"

	"github.com/hookflume/hookflume/internal/store/history"
)

// EventSummary is a stored event in a response. It is exported to be embedded: see ByID.
type EventSummary struct {
	ID          string    `json:"id"`
	Type        string    `json:"type"`
	Key         *string   `json:"key"`
	Time        time.Time `json:"time" doc:"When it happened, according to the producer."`
	PublishedAt time.Time `json:"published_at"`
	DataBytes   int       `json:"data_bytes" doc:"The size of the event's data."`
}

func showEvent(e history.EventSummary) EventSummary {
	return EventSummary{ID: e.ID, Type: e.Type, Key: orNull(e.Key), Time: e.Time, PublishedAt: e.PublishedAt, DataBytes: e.DataBytes}
}

type eventFilters struct {
	Paging
	Type string `query:"type"`
	Period
}

func (a *api) listEvents(ctx context.Context, c call, in *eventFilters) (_ *list[EventSummary], err error) {
	q := history.EventQuery{Tenant: c.tenant, Type: in.Type, Cursor: in.Cursor, Limit: in.Limit}
	if q.Since, q.Until, err = in.parse(); err != nil {
		return nil, err
	}
	page, err := a.service.Events(ctx, q)
	return newList(c, page, showEvent), err
}

type byEventID struct {
	ID string `path:"id" doc:"The event's ID, percent-encoded."`
}

type eventWithDeliveries struct {
	EventSummary
	Data           json.RawMessage        `json:"data"`
	Deliveries     []deliveryWithAttempts `json:"deliveries" nullable:"false" doc:"Up to 100. There are none if no active endpoint matched the event."`
	MoreDeliveries bool                   `json:"more_deliveries" doc:"Whether some are left out. GET /deliveries?event_id= lists them all."`
}

type deliveryWithAttempts struct {
	Delivery
	Attempts     []attempt `json:"attempts" nullable:"false" doc:"The newest 20, newest first."`
	MoreAttempts bool      `json:"more_attempts" doc:"Whether some are left out. GET /deliveries/{id}/attempts lists them all."`
}

func (a *api) getEvent(ctx context.Context, c call, in *byEventID) (*reply[eventWithDeliveries], error) {
	found, err := a.service.Lookup(ctx, c.tenant, in.ID)
	if err != nil {
		return nil, err
	}
	shown := eventWithDeliveries{
		showEvent(history.Summarize(found.Event)), found.Event.GetData(), make([]deliveryWithAttempts, len(found.Deliveries)), found.MoreDeliveries,
	}
	for i, d := range found.Deliveries {
		shown.Deliveries[i] = deliveryWithAttempts{showDelivery(d.Delivery), make([]attempt, len(d.Attempts)), d.Next != ""}
		for j, at := range d.Attempts {
			shown.Deliveries[i].Attempts[j] = showAttempt(at)
		}
	}
	return &reply[eventWithDeliveries]{shown}, nil
}
