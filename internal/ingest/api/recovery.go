package api

import (
	"context"
	"net/http"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
)

func (a *api) registerRecovery() {
	register(a, route{
		id: "redeliver", pattern: "POST /webhooks/{id}/redeliver", summary: "Send one delivery, or all exhausted ones, again",
		scope: manage.ScopeManage, status: http.StatusAccepted, slow: true,
	}, a.redeliver)
	register(a, route{
		id: "replay", pattern: "POST /webhooks/{id}/replay", summary: "Send the events in a time range that the endpoint has not received",
		scope: manage.ScopeManage, status: http.StatusAccepted, slow: true,
	}, a.replay)
}

type recovered struct {
	Queued  int `json:"queued"`
	Expired int `json:"expired,omitempty" doc:"Deliveries left out because their events have passed retention."`
}

type redelivery struct {
	DeliveryID *string `json:"delivery_id,omitempty" doc:"The delivery to send again. If omitted, all exhausted deliveries are sent."`
}

func (a *api) redeliver(ctx context.Context, c call, in *withID[*redelivery]) (*reply[recovered], error) {
	one := orEmpty(in.Body).DeliveryID
	if one == nil {
		done, err := a.service.RedeliverExhausted(ctx, c.tenant, in.ID.UUID)
		return &reply[recovered]{recovered(done)}, err
	}
	deliveryID, err := uuid.Parse(*one)
	if err != nil {
		return nil, manage.Invalid("delivery_id", "delivery_id must be a UUID; leave it out to redeliver all that are exhausted")
	}
	done, err := a.service.Redeliver(ctx, c.tenant, in.ID.UUID, deliveryID)
	return &reply[recovered]{recovered(done)}, err
}

type replaySpan struct {
	Since string `json:"since" minLength:"1" doc:"Published at or after this RFC 3339 time."`
	Until string `json:"until,omitempty" doc:"Published before this RFC 3339 time; now if absent."`
}

func (a *api) replay(ctx context.Context, c call, in *withID[replaySpan]) (*reply[recovered], error) {
	since, err := parseTime("since", in.Body.Since)
	if err != nil {
		return nil, err
	}
	until, err := parseTime("until", in.Body.Until)
	if err != nil {
		return nil, err
	}
	done, err := a.service.Replay(ctx, c.tenant, in.ID.UUID, since, until)
	return &reply[recovered]{recovered(done)}, err
}
