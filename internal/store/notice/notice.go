// Package notice tells the operator of suspended, recovered and disabled endpoints and of exhausted deliveries, as
// events of a reserved tenant.
//
// Nothing that happens to the reserved tenant's own endpoints makes a notice, so notices cannot loop.
package notice

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

// The types of the notices.
const (
	EndpointSuspended = "endpoint.suspended"
	EndpointRecovered = "endpoint.recovered"
	EndpointDisabled  = "endpoint.disabled"
	DeliveryExhausted = "delivery.exhausted"
)

type disabledData struct {
	Tenant     string    `json:"tenant"`
	EndpointID uuid.UUID `json:"endpoint_id"`
	URL        string    `json:"url"`
	Reason     string    `json:"reason"`
}

type episodeData struct {
	Tenant      string    `json:"tenant"`
	EndpointID  uuid.UUID `json:"endpoint_id"`
	URL         string    `json:"url"`
	SuspendedAt time.Time `json:"suspended_at"`
	Reason      string    `json:"reason,omitempty"`
	DisablesAt  time.Time `json:"disables_at,omitzero"`
	RecoveredAt time.Time `json:"recovered_at,omitzero"`
}

type exhaustedData struct {
	Tenant             string    `json:"tenant"`
	EndpointID         uuid.UUID `json:"endpoint_id"`
	DeliveryID         uuid.UUID `json:"delivery_id"`
	EventID            string    `json:"event_id"`
	EventType          string    `json:"event_type"`
	AttemptCount       uint32    `json:"attempt_count"`
	LastResponseStatus uint32    `json:"last_response_status,omitempty"`
	LastError          string    `json:"last_error"`
}

// Disabled returns the notice of an ended epoch, or nil if there is none to give.
func Disabled(ended endpoint.EndedEpoch) (*event.Event, error) {
	if ended.Reason == "" {
		return nil, nil
	}
	id := fmt.Sprintf("disabled-%s-%d", ended.EndpointID, ended.Epoch)
	return about(ended.Tenant, EndpointDisabled, id, ended.EndedAt,
		disabledData{ended.Tenant, ended.EndpointID, endpoint.WithoutPassword(ended.URL), ended.Reason})
}

// OfEpisode returns the notice of a suspension's start or end, or nil if there is none to give.
func OfEpisode(e endpoint.Episode) (*event.Event, error) {
	word, eventType, at := "suspended", EndpointSuspended, e.SuspendedAt
	if !e.RecoveredAt.IsZero() {
		word, eventType, at = "recovered", EndpointRecovered, e.RecoveredAt
	}
	return about(e.Tenant, eventType, fmt.Sprintf("%s-%s-%d", word, e.EndpointID, e.SuspendedAt.UnixMicro()), at, episodeData{
		e.Tenant, e.EndpointID, endpoint.WithoutPassword(e.URL), e.SuspendedAt.UTC(), e.Reason, e.DisablesAt.UTC(), e.RecoveredAt.UTC(),
	})
}

// Exhausted returns the notice of a delivery whose ladder has ended, or nil if there is none to give.
func Exhausted(d *record.Delivery, at time.Time) (*event.Event, error) {
	id := fmt.Sprintf("exhausted-%s-%d", uuid.UUID(d.Id), d.Ladder)
	return about(d.Event.Tenant, DeliveryExhausted, id, at, exhaustedData{
		d.Event.Tenant, uuid.UUID(d.EndpointId), uuid.UUID(d.Id), d.Event.Id, d.Event.Type,
		d.Attempts, d.Last.GetStatusCode(), d.Last.GetError(),
	})
}

// about takes an ID derived from the fact, so that fanout drops a notice that is written twice.
func about[D episodeData | disabledData | exhaustedData](tenant, eventType, id string, at time.Time, data D) (*event.Event, error) {
	if tenant == event.OperatorTenant {
		return nil, nil
	}
	encoded, err := json.Marshal(data)
	if err != nil {
		return nil, fmt.Errorf("encode a %s notice: %w", eventType, err)
	}
	return &event.Event{Tenant: event.OperatorTenant, Type: eventType, ID: id, Key: tenant, Time: at.UTC(), Data: encoded}, nil
}
