package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/daemon/tracing"
	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

// PublishTimeout is all the time that a request may wait, for memory and then for Kafka. It keeps the 503 within 10 s.
const PublishTimeout = 8 * time.Second

// publisher serves POST /events. It is a plain handler because it is the hot path and reads more forms than JSON.
type publisher struct {
	service   *manage.Service
	client    *kgo.Client
	topics    kafka.Topics
	forms     event.Settings
	bodies    bodyBudget
	gathered  gatherer
	rt        *daemon.Runtime
	outageLog zerolog.Logger
	published prometheus.Counter
}

type accepted struct {
	IDs []string `json:"ids" nullable:"false" doc:"The ID of each event, in the order of the request."`
}

func newPublisher(service *manage.Service, client *kgo.Client, topics kafka.Topics, forms event.Settings, rt *daemon.Runtime) *publisher {
	return &publisher{
		service: service, client: client, topics: topics, forms: forms, bodies: newBodyBudget(), rt: rt,
		outageLog: rt.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: 10 * time.Second}),
		published: rt.Metrics.NewCounter(prometheus.CounterOpts{
			Name: "hookflume_events_published_total", Help: "Events that the API has accepted and Kafka has acknowledged.",
		}),
	}
}

func (p *publisher) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	caller, err := authorize(p.service, r, manage.ScopePublish)
	if err != nil {
		if caller != nil {
			discardBody(r)
		}
		writeError(w, err)
		return
	}
	body, err := p.bodies.read(r)
	if err != nil {
		discardBody(r)
		writeError(w, refusal(err))
		return
	}
	defer body.release()
	events, err := p.check(caller, r.Header, body.text)
	var ids []string
	if err == nil {
		ids, err = p.write(events, PublishTimeout-body.waited)
	}
	if err != nil {
		writeError(w, refusal(err))
		return
	}
	writeJSON(w, http.StatusAccepted, accepted{IDs: ids})
}

// check returns all the events of a request, or none.
func (p *publisher) check(caller *manage.Caller, header http.Header, body []byte) ([]event.Event, error) {
	if err := caller.StillValid(); err != nil {
		return nil, err
	}
	tenant := caller.Tenant
	if named := header.Get(tenantHeader); caller.Admin && named != "" {
		if err := manage.CheckTenant(tenantHeader, named); err != nil {
			return nil, err
		}
		tenant = named
	}
	events, err := p.forms.FromRequest(body, header, tenant)
	if fault, ok := errors.AsType[*event.Error](err); ok && fault.Kind == event.Forbidden && caller.Admin {
		// X-Tenant saves the admin key naming the tenant in each event, and does not confine it.
		events, err = p.forms.FromRequest(body, header, "")
	}
	if err != nil {
		return nil, err
	}
	for i := range events {
		if events[i].Tenant == event.OperatorTenant && !caller.Admin {
			return nil, manage.Forbidden(fmt.Sprintf("event %d: only the admin key may publish for the tenant %s", i+1, event.OperatorTenant))
		}
		if err := p.service.CheckData(&events[i]); err != nil {
			misfit := manage.AsError(err)
			misfit.Message = fmt.Sprintf("event %d: %s", i+1, misfit.Message)
			return nil, misfit
		}
	}
	return events, nil
}

// write returns the events' IDs once Kafka has them all.
func (p *publisher) write(events []event.Event, timeout time.Duration) ([]string, error) {
	// Not the request's context: a cancelled record fails those of other requests behind it in its partition.
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	now := time.Now().UTC().Truncate(time.Millisecond)
	ids, acks := make([]string, len(events)), kafka.NewAcks()
	var spans []*tracing.Span
	var err error
	for i := 0; i < len(events) && err == nil; i++ {
		e := &events[i]
		if e.ID == "" {
			e.ID = uuid.NewString()
		}
		if e.Time.IsZero() {
			e.Time = now
		}
		ids[i] = e.ID
		var span *tracing.Span
		if span, e.Traceparent = p.rt.Tracer.Start(tracing.Publish, e.Traceparent, e.Tracestate); span != nil {
			span.Event(e.Tenant, e.ID, e.Type)
			spans = append(spans, span)
		}
		acks.Produce(ctx, p.client, p.topics.EventRecord(e))
		err = ctx.Err()
	}
	if err == nil {
		if p.gathered.join(len(events), time.Now()) {
			kafka.SendNow(ctx, p.client)
		}
		err = acks.Wait(ctx)
		p.gathered.leave()
	}
	for _, span := range spans {
		if err != nil {
			span.End("unavailable")
		} else {
			span.End("")
		}
	}
	if err != nil {
		p.rt.CountFailure(monitor.Kafka)
		p.outageLog.Warn().Err(err).Str("server", string(monitor.Kafka)).Msg("cannot publish")
		return nil, manage.Unavailable("Kafka did not acknowledge the events, though it may have taken some; " +
			"send the request again, and give each event an id so that none is delivered twice")
	}
	p.published.Add(float64(len(events)))
	return ids, nil
}

// refusal restates a fault that package event found.
func refusal(err error) error {
	fault, ok := errors.AsType[*event.Error](err)
	if !ok {
		return err
	}
	code := map[event.Kind]manage.Code{
		event.Invalid: manage.CodeInvalid, event.Forbidden: manage.CodeForbidden,
		event.TooLarge: manage.CodeTooLarge, event.Unsupported: manage.CodeUnsupported,
	}[fault.Kind]
	return &manage.Error{Status: fault.Kind.Status(), Code: code, Message: fault.Error()}
}

func (a *api) describePublishing() {
	text := func(description string) *huma.Schema {
		return &huma.Schema{Type: huma.TypeString, Description: description}
	}
	a.schemas().Map()["Event"] = &huma.Schema{Type: huma.TypeObject, Required: []string{"type", "data"}, Properties: map[string]*huma.Schema{
		"tenant": text("1 to 128 printable ASCII characters without a space. A tenant's key may leave it out, and cannot name another."),
		"type":   text("The same characters, without *."),
		"data":   {Description: "Any JSON value. Its bytes reach the receiver unchanged."},
		"id":     text("1 to 128 printable ASCII characters; a new UUID if absent. A recent duplicate is not delivered again."),
		"time":   text("RFC 3339; now if absent."),
		"key":    text("Order is kept per tenant, or per tenant and key if there is one."),
	}}
	one := &huma.Schema{Ref: "#/components/schemas/Event"}
	op := a.operation(route{id: "publish", pattern: "POST /events", summary: "Publish events", scope: manage.ScopePublish})
	op.Description = "All the events are checked before any is written. An event can be up to 512 KiB, and the request up to 16 MiB. " +
		"CloudEvents and gzip are read too."
	op.Parameters = []*huma.Param{
		tenantParameter("With the admin key, the tenant to use for events that have none."),
		{Name: "Idempotency-Key", In: "header", Description: "The ID of a single event.", Schema: text("")},
	}
	op.RequestBody = &huma.RequestBody{Required: true, Content: map[string]*huma.MediaType{
		jsonType:               {Schema: &huma.Schema{OneOf: []*huma.Schema{one, {Type: huma.TypeArray, Items: one}}}},
		"application/x-ndjson": {Schema: text("One event a line.")},
	}}
	op.Responses["202"] = a.response("Kafka has acknowledged every event.", reflect.TypeFor[accepted]())
	a.huma.OpenAPI().AddOperation(&op)
}
