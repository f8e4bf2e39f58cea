// Package tracing exports OpenTelemetry spans of an event's way from ingest to its receivers.
//
// The trace context travels as the event's own traceparent. Without an endpoint the Tracer is nil, and a nil Tracer or
// Span does nothing: a producer's context then reaches the receiver untouched.
package tracing

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/rs/zerolog"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
)

// Settings turn tracing on.
type Settings struct {
	TraceEndpoint string  `help:"URL of an OTLP/HTTP collector, such as http://collector:4318. Without it, tracing is off."`
	TraceRatio    float64 `default:"0.01" help:"Fraction of events to trace, among those with no trace context. Other events follow their producer's sampling decision."`
}

// flushPatience keeps a collector that is down from holding up a stop.
const flushPatience = 3 * time.Second

// Tracer makes the spans of one stage.
type Tracer struct {
	provider *sdktrace.TracerProvider
	tracer   trace.Tracer
}

// New returns nil if the settings name no collector. Spans that the collector is too slow for are dropped.
func New(s Settings, stage, version string, log zerolog.Logger) (*Tracer, error) {
	if s.TraceEndpoint == "" {
		return nil, nil
	}
	endpoint, err := url.Parse(s.TraceEndpoint)
	if err != nil || endpoint.Host == "" || endpoint.Scheme != "http" && endpoint.Scheme != "https" {
		return nil, errors.New("--trace-endpoint must be a URL such as http://collector:4318")
	}
	if !(s.TraceRatio >= 0 && s.TraceRatio <= 1) {
		return nil, errors.New("--trace-ratio must be from 0 to 1")
	}
	if strings.Trim(endpoint.Path, "/") == "" {
		endpoint.Path = "/v1/traces"
	}
	exporter, err := otlptracehttp.New(context.Background(), otlptracehttp.WithEndpointURL(endpoint.String()))
	if err != nil {
		return nil, fmt.Errorf("--trace-endpoint: %w", err)
	}
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(logged{exporter, log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute})}),
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(s.TraceRatio))),
		sdktrace.WithResource(resource.NewSchemaless(
			attribute.String("service.name", "hookflume-"+stage), attribute.String("service.version", version))),
	)
	return &Tracer{provider: provider, tracer: provider.Tracer("github.com/hookflume/hookflume")}, nil
}

// logged keeps an exporter's failures in the stage's JSON log. The SDK would print them as plain text.
type logged struct {
	sdktrace.SpanExporter
	log zerolog.Logger
}

func (l logged) ExportSpans(ctx context.Context, spans []sdktrace.ReadOnlySpan) error {
	if err := l.SpanExporter.ExportSpans(ctx, spans); err != nil {
		l.log.Warn().Err(err).Msg("cannot export spans; dropping them")
	}
	return nil
}

// Close sends what is left.
func (t *Tracer) Close() {
	if t == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), flushPatience)
	defer cancel()
	_ = t.provider.Shutdown(ctx) // the exporter has logged its failure
}

// Step is what a span stands for.
type Step string

// The steps.
const (
	Publish Step = "publish"
	Fanout  Step = "fanout"
	Attempt Step = "attempt"
)

func (s Step) kind() trace.SpanKind {
	switch s {
	case Publish:
		return trace.SpanKindProducer
	case Fanout:
		return trace.SpanKindConsumer
	default:
		return trace.SpanKindClient
	}
}

// Span is one step for one event.
type Span struct{ span trace.Span }

// Start begins a span under the given trace context, which may be empty, and returns the traceparent to pass on.
// The Span is nil unless the trace is sampled.
func (t *Tracer) Start(step Step, traceparent, tracestate string) (*Span, string) {
	if t == nil {
		return nil, traceparent
	}
	carrier := propagation.MapCarrier{"traceparent": traceparent, "tracestate": tracestate}
	ctx, span := t.tracer.Start(propagation.TraceContext{}.Extract(context.Background(), carrier), string(step), trace.WithSpanKind(step.kind()))
	// An unsampled context is passed on too, or each later stage would draw again.
	propagation.TraceContext{}.Inject(ctx, carrier)
	if !span.IsRecording() {
		return nil, carrier["traceparent"]
	}
	return &Span{span}, carrier["traceparent"]
}

// Event names the event. Payloads, URLs and secrets never go in a span.
func (s *Span) Event(tenant, id, eventType string) {
	if s != nil {
		s.span.SetAttributes(attribute.String("hookflume.tenant", tenant), attribute.String("hookflume.event_id", id),
			attribute.String("hookflume.event_type", eventType))
	}
}

// Delivery describes an attempt. A status of 0 means that no response came.
func (s *Span) Delivery(endpointID, deliveryID string, attempt, status int) {
	if s == nil {
		return
	}
	s.span.SetAttributes(attribute.String("hookflume.endpoint_id", endpointID), attribute.String("hookflume.delivery_id", deliveryID),
		attribute.Int("hookflume.attempt", attempt))
	if status != 0 {
		s.span.SetAttributes(attribute.Int("http.response.status_code", status))
	}
}

// End finishes the span. The failure is a kind of error, or empty.
func (s *Span) End(failure string) {
	if s == nil {
		return
	}
	if failure != "" {
		s.span.SetAttributes(attribute.String("error.type", failure))
		s.span.SetStatus(codes.Error, failure)
	}
	s.span.End()
}
