package manage

import (
	"context"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/filter"
	"github.com/hookflume/hookflume/internal/webhook/profile"
	"github.com/hookflume/hookflume/internal/webhook/record"
)

const (
	maxBatchEvents = 1000
	maxBatchWait   = time.Minute
)

// DefaultBatch fills in what a caller leaves out of a batch.
var DefaultBatch = endpoint.Batch{MaxEvents: 100, MaxWait: time.Second}

// checkBody covers the settings that change what a body is.
func (f *EndpointFields) checkBody() error {
	if text := valueOr(f.Transform, ""); strings.TrimSpace(text) != "" {
		if _, err := compileTransform(text); err != nil {
			return err
		}
	}
	switch b := valueOr(f.Batch, endpoint.Batch{}); {
	case b == endpoint.Batch{}:
	case b.MaxEvents < 1 || b.MaxEvents > maxBatchEvents:
		return Invalid("batch", "max_events must be from 1 to %d", maxBatchEvents)
	case b.MaxWait < 0 || b.MaxWait > maxBatchWait:
		return Invalid("batch", "max_wait must be from 0s to 1m")
	}
	return nil
}

func compileTransform(text string) (*filter.Transform, error) {
	if err := checkText("transform", text, maxText); err != nil {
		return nil, err
	}
	transform, err := filter.CompileTransform(text)
	if err != nil {
		return nil, Invalid("transform", "%v", err)
	}
	return transform, nil
}

func checkBodyFits(p *profile.Profile, e *endpoint.Endpoint) error {
	const why = "cannot be used with the profile %q, whose signature is inside its body"
	switch {
	case p.FixesBody() && e.Transform != "":
		return Invalid("transform", "transform "+why, p.Name)
	case p.FixesBody() && e.Batch.MaxEvents > 0:
		return Invalid("batch", "batch "+why, p.Name)
	}
	return nil
}

// PreviewTransform applies a transform to the event of the endpoint's newest delivery, or else to that of the tenant's.
// The endpoint may be uuid.Nil. Nothing is sent.
func (s *Service) PreviewTransform(ctx context.Context, tenant string, id uuid.UUID, text string) (*record.Event, []byte, error) {
	transform, err := compileTransform(text)
	if err != nil {
		return nil, nil, err
	}
	page, err := s.Deliveries(ctx, history.DeliveryQuery{Tenant: tenant, EndpointID: id, Limit: 1})
	switch {
	case err != nil:
		return nil, nil, err
	case len(page.Items) == 0 && id != uuid.Nil:
		return s.PreviewTransform(ctx, tenant, uuid.Nil, text)
	case len(page.Items) == 0:
		return nil, nil, Invalid("transform", "transform is valid, but no event has been delivered yet to try it on")
	}
	e, err := s.parts.History.Event(ctx, page.Items[0])
	if err != nil {
		return nil, nil, s.failed(monitor.ClickHouse, "event", err)
	}
	body, err := transform.Apply(e.Plain())
	if err != nil {
		return e, nil, Invalid("transform", "%v", err)
	}
	return e, body, nil
}
