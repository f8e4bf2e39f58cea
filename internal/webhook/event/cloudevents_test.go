package event

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/cloudevents/sdk-go/v2/binding"
	cloudevents "github.com/cloudevents/sdk-go/v2/event"
	cehttp "github.com/cloudevents/sdk-go/v2/protocol/http"
)

func sdkEvent(t *testing.T, contentType string, payload any) cloudevents.Event {
	t.Helper()
	e := cloudevents.New()
	e.SetID("7")
	e.SetSource("/uploads")
	e.SetType("upload.completed")
	e.SetTime(ten)
	e.SetExtension("tenant", 42)
	e.SetExtension("partitionkey", "100% k")
	e.SetExtension("traceparent", traceparent)
	if payload != nil {
		if err := e.SetData(contentType, payload); err != nil {
			t.Fatal(err)
		}
	}
	return e
}

func fromSDK(t *testing.T, req *http.Request) ([]Event, error) {
	t.Helper()
	if req.Body == nil {
		req.Body = http.NoBody
	}
	body, err := ReadBody(req.Body, "")
	if err != nil {
		t.Fatal(err)
	}
	return settings.FromRequest(body, req.Header, "")
}

func sdkRequest(ctx context.Context, t *testing.T, e cloudevents.Event) *http.Request {
	t.Helper()
	req := httptest.NewRequest(http.MethodPost, "/", nil)
	if err := cehttp.WriteRequest(ctx, binding.ToMessage(&e), req); err != nil {
		t.Fatal(err)
	}
	return req
}

func TestCloudEventsSDK(t *testing.T) {
	modes := map[string]context.Context{
		"binary":     binding.WithForceBinary(t.Context()),
		"structured": binding.WithForceStructured(t.Context()),
	}
	for name, c := range map[string]struct {
		contentType string
		payload     any
		want        string
	}{
		"object":  {"application/json", map[string]int{"rows": 12}, `{"rows":12}`},
		"bytes":   {"application/json", []byte(data), data}, // Structured, this is data_base64.
		"text":    {"text/plain", "12 \"rows\"", `"12 \"rows\""`},
		"no data": {"", nil, "null"},
	} {
		expected := want
		expected.Key, expected.Traceparent, expected.Data = "100% k", traceparent, []byte(c.want)
		e := sdkEvent(t, c.contentType, c.payload)
		for mode, ctx := range modes {
			t.Run(name+"/"+mode, func(t *testing.T) {
				events, err := fromSDK(t, sdkRequest(ctx, t, e))
				if err != nil || len(events) != 1 {
					t.Fatalf("got %d events, %v", len(events), err)
				}
				is(expected)(t, events[0], nil)
			})
		}
		t.Run(name+"/batch", func(t *testing.T) {
			req, err := cehttp.NewHTTPRequestFromEvents(t.Context(), "http://127.0.0.1/", []cloudevents.Event{e, e})
			if err != nil {
				t.Fatal(err)
			}
			events, err := fromSDK(t, req)
			if err != nil || len(events) != 2 {
				t.Fatalf("got %d events, %v", len(events), err)
			}
			is(expected)(t, events[1], nil)
		})
	}
	for contentType, text := range map[string]string{"application/avro": "Avro", "image/png": "image/png"} {
		for _, ctx := range modes {
			_, err := fromSDK(t, sdkRequest(ctx, t, sdkEvent(t, contentType, []byte("\x89PNG"))))
			wantError(t, err, Unsupported, text)
		}
	}
}

func TestBinaryCloudEvent(t *testing.T) {
	headers := []string{
		"ce_specversion", "1.0", "ce_source", "/a", "ce_tenant", "42", "ce_type", "upload.completed", "ce_id", "7",
		"ce_time", "2026-01-05T11:00:00+01:00", "content-type", "application/json; charset=utf-8", "type", "other",
	}
	onBoth(t, data, headers, is(want))

	wrapped := want
	wrapped.Data = []byte(clean)
	onBoth(t, clean, headers, is(wrapped))

	empty := want
	empty.Data = []byte("null")
	e, err := settings.FromRecord(nil, nil, recordHeaders(headers...))
	is(empty)(t, e, err)

	events, err := settings.FromRequest(nil, requestHeaders(append([]string{"ce_partitionkey", "%C3%A9"}, headers...)...), "")
	if err != nil || events[0].Key != "é" {
		t.Errorf("a percent-encoded attribute gave %v, %v", events, err)
	}
}

func TestStructuredContentTypeOutranksHeaders(t *testing.T) {
	onBoth(t, untidy["CloudEvent"], []string{
		"content-type", "application/cloudevents+json", "ce_specversion", "1.0", "ce_type", "x", "tenant", "x", "type", "x",
	}, is(want))
}
