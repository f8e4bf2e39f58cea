package event

import (
	"bytes"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"unicode/utf8"
)

func seed(add func([]byte)) {
	for _, bodies := range []map[string]string{untidy, pairs} {
		for _, body := range bodies {
			add([]byte(body))
		}
	}
	for body := range faultsInSeries {
		add([]byte(body))
	}
	add([]byte(`[-0.1e+5, true, false, null, "\ud800\/\"", {}, []]`))
}

func FuzzScanner(f *testing.F) {
	seed(func(b []byte) { f.Add(b) })
	f.Fuzz(func(t *testing.T, text []byte) {
		s := scanner{text: text}
		end, err := s.value(s.space(0), 0)
		if s.deepest > MaxDepth {
			return
		}
		if got, want := err == nil && s.space(end) == len(text), json.Valid(text) && utf8.Valid(text); got != want {
			t.Fatalf("valid = %v (%v); encoding/json says %v", got, err, want)
		}
	})
}

// checkOutcome holds for any input: a clear error, or an event that survives the trip through Kafka.
func checkOutcome(t *testing.T, e Event, err error) {
	t.Helper()
	if err != nil {
		_, isFault := errors.AsType[*Error](err)
		if text := err.Error(); !isFault || !utf8.ValidString(text) || strings.ContainsAny(text, "\r\n") || len(text) > 600 {
			t.Fatalf("unfit error %q", text)
		}
		return
	}
	if !json.Valid(e.Data) || !utf8.Valid(e.Data) || !utf8.ValidString(e.Key) || !utf8.ValidString(e.Tracestate) {
		t.Fatalf("unfit event %+v", e)
	}
	fromKey := settings
	fromKey.TenantFromKey = true
	again, err := fromKey.FromRecord(e.PartitionKey(), e.Envelope(), e.RecordHeaders())
	is(e)(t, again, err)
}

func FuzzFromRecord(f *testing.F) {
	seed(func(b []byte) {
		f.Add(b, "")
		f.Add(b, "tenant|a|type|\"b\"|traceparent|"+traceparent+"|tracestate|a=b")
		f.Add(b, "ce_specversion|1.0|ce_tenant|a|ce_type|b|ce_key|k|ce_time|1767607200.5|content-type|text/plain")
	})
	f.Fuzz(func(t *testing.T, value []byte, headers string) {
		fields := strings.Split(headers, "|")
		e, err := settings.FromRecord(nil, value, recordHeaders(fields[:len(fields)&^1]...))
		if value != nil || !errors.Is(err, ErrTombstone) {
			checkOutcome(t, e, err)
		}
	})
}

func FuzzFromRequest(f *testing.F) {
	seed(func(b []byte) { f.Add(b) })
	f.Fuzz(func(t *testing.T, body []byte) {
		events, err := settings.FromRequest(body, nil, "")
		items, streamErr := readAll(trickle(string(body)))
		if err != nil {
			checkOutcome(t, Event{}, err)
			return
		}
		for _, e := range events {
			checkOutcome(t, e, nil)
		}
		// A Stream looks at only the first bytes behind a registry's prefix, so it may refuse what a request does not.
		if bytes.HasPrefix(body, []byte{0}) {
			return
		}
		if streamErr != nil || len(items) != len(events) {
			t.Fatalf("the request has %d events; the stream has %d, %v", len(events), len(items), streamErr)
		}
	})
}
