package api

import (
	"context"
	"encoding/json"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/store/history"
)

// Delivery is a delivery in a response. It is exported to be embedded: see ByID.
type Delivery struct {
	ID                 string         `json:"id" format:"uuid"`
	EndpointID         string         `json:"webhook_endpoint_id" format:"uuid"`
	EventID            string         `json:"event_id"`
	EventType          string         `json:"event_type"`
	Status             history.Status `json:"status" enum:"pending,in_flight,delivered,exhausted"`
	AttemptCount       int            `json:"attempt_count" doc:"The number of attempts so far. A redelivery resets it to 0."`
	NextRetryAt        *time.Time     `json:"next_retry_at"`
	LastAttemptAt      *time.Time     `json:"last_attempt_at"`
	LastResponseStatus *int           `json:"last_response_status"`
	LastError          *string        `json:"last_error"`
	CreatedAt          time.Time      `json:"created_at" doc:"When the event was published."`
	DeliveredAt        *time.Time     `json:"delivered_at"`
}

func showDelivery(d history.Delivery) Delivery {
	return Delivery{
		ID: d.ID.String(), EndpointID: d.EndpointID.String(), EventID: d.EventID, EventType: d.EventType, Status: d.Status,
		AttemptCount: d.AttemptCount, NextRetryAt: timeOrNull(d.NextRetryAt), LastAttemptAt: timeOrNull(d.LastAttemptAt),
		LastResponseStatus: orNull(d.LastResponseStatus), LastError: orNull(d.LastError), CreatedAt: d.CreatedAt.UTC(),
		DeliveredAt: timeOrNull(d.DeliveredAt),
	}
}

func (a *api) registerDeliveries() {
	read := manage.ScopeRead
	register(a, route{id: "listDeliveries", pattern: "GET /webhooks/{id}/deliveries", summary: "List an endpoint's deliveries", scope: read}, a.listDeliveries)
	register(a, route{id: "listTenantDeliveries", pattern: "GET /deliveries", summary: "List the deliveries to all endpoints", scope: read}, a.listTenantDeliveries)
	register(a, route{id: "getDelivery", pattern: "GET /deliveries/{id}", summary: "Read a delivery with its payload", scope: read}, a.getDelivery)
	register(a, route{id: "listAttempts", pattern: "GET /deliveries/{id}/attempts", summary: "List a delivery's attempts", scope: read}, a.listAttempts)
	register(a, route{id: "listEvents", pattern: "GET /events", summary: "List events", scope: read}, a.listEvents)
	register(a, route{id: "getEvent", pattern: "GET /events/{id}", summary: "Read an event with its deliveries and their attempts", scope: read}, a.getEvent)
}

// Period bounds a list by when its events were published. It is exported to be embedded: see ByID.
type Period struct {
	Since string `query:"since" doc:"Published at or after this RFC 3339 time."`
	Until string `query:"until" doc:"Published before this RFC 3339 time."`
}

func (p Period) parse() (since, until time.Time, err error) {
	if since, err = parseTime("since", p.Since); err == nil {
		until, err = parseTime("until", p.Until)
	}
	return since, until, err
}

// DeliveryFilters is exported to be embedded: see ByID.
type DeliveryFilters struct {
	Paging
	Status    string `query:"status" enum:"pending,in_flight,delivered,exhausted"`
	EventType string `query:"event_type"`
	EventID   string `query:"event_id"`
	Period
}

type endpointDeliveryFilters struct {
	ByID
	DeliveryFilters
}

func (a *api) listDeliveries(ctx context.Context, c call, in *endpointDeliveryFilters) (*list[Delivery], error) {
	return a.findDeliveries(ctx, c, in.ID.UUID, in.DeliveryFilters)
}

func (a *api) listTenantDeliveries(ctx context.Context, c call, in *DeliveryFilters) (*list[Delivery], error) {
	return a.findDeliveries(ctx, c, uuid.Nil, *in)
}

func (a *api) findDeliveries(ctx context.Context, c call, endpointID uuid.UUID, in DeliveryFilters) (_ *list[Delivery], err error) {
	q := history.DeliveryQuery{
		Tenant: c.tenant, EndpointID: endpointID, Status: history.Status(in.Status), EventType: in.EventType, EventID: in.EventID,
		Cursor: in.Cursor, Limit: in.Limit,
	}
	if q.Since, q.Until, err = in.parse(); err != nil {
		return nil, err
	}
	page, err := a.service.Deliveries(ctx, q)
	return newList(c, page, showDelivery), err
}

type deliveryWithPayload struct {
	Delivery
	Payload        json.RawMessage `json:"payload" doc:"The event's data; null once it has expired."`
	PayloadExpired bool            `json:"payload_expired"`
}

func (a *api) getDelivery(ctx context.Context, c call, in *ByID) (*reply[deliveryWithPayload], error) {
	d, e, err := a.service.Delivery(ctx, c.tenant, in.ID.UUID)
	return &reply[deliveryWithPayload]{deliveryWithPayload{showDelivery(d), e.GetData(), e == nil}}, err
}

type attempt struct {
	Attempt      int             `json:"attempt" doc:"The attempt's number, from 1. A redelivery starts from 1 again."`
	AttemptedAt  time.Time       `json:"attempted_at"`
	DurationMS   int64           `json:"duration_ms"`
	StatusCode   *int            `json:"status_code"`
	Outcome      history.Outcome `json:"outcome" enum:"delivered,retry,exhausted"`
	ErrorKind    *string         `json:"error_kind"`
	Error        *string         `json:"error"`
	ResponseBody string          `json:"response_body" doc:"The first 1 KiB. Bytes that are not UTF-8 show as U+FFFD."`
}

func showAttempt(at history.Attempt) attempt {
	return attempt{
		Attempt: at.Number, AttemptedAt: at.At.UTC(), DurationMS: at.Duration.Milliseconds(), StatusCode: orNull(at.StatusCode),
		Outcome: at.Outcome, ErrorKind: orNull(at.ErrorKind), Error: orNull(at.Error),
		ResponseBody: strings.ToValidUTF8(string(at.ResponseBody), "\ufffd"),
	}
}

type attemptPaging struct {
	ByID
	Paging
}

func (a *api) listAttempts(ctx context.Context, c call, in *attemptPaging) (*list[attempt], error) {
	page, err := a.service.Attempts(ctx, c.tenant, in.ID.UUID, in.request())
	return newList(c, page, showAttempt), err
}
