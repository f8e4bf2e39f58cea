package event

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
)

var pairs = map[string]string{
	"array":         "[\n" + clean + ",\n" + clean + "\n]\n",
	"lines":         clean + "\r\n\r\n" + clean,
	"concatenated":  clean + clean,
	"joined files":  utf8BOM + "[" + clean + "]\n" + utf8BOM + clean + "\x1a",
	"JSON sequence": "\x1e" + clean + "\n\x1e" + clean + "\n",
	"pretty":        untidy["pretty"] + "\n" + untidy["pretty"],
	"CloudEvents":   "[" + untidy["CloudEvent"] + "," + untidy["CloudEvent"] + "]",
}

func TestSeveralEvents(t *testing.T) {
	for name, body := range pairs {
		t.Run(name, func(t *testing.T) {
			events, err := settings.FromRequest([]byte(body), nil, "")
			if err != nil || len(events) != 2 {
				t.Fatalf("got %d events, %v", len(events), err)
			}
			is(want)(t, events[0], nil)
			is(want)(t, events[1], nil)
		})
	}
}

var faultsInSeries = map[string]string{
	clean + "\n\n" + edit(`"type"`, `"kind"`):              `event 2, line 3: "type" is missing`,
	"[" + clean + ",\r\n" + clean + ",\r\n" + `null]`:      "event 3, line 3: an event must be a JSON object, not null",
	"[" + clean + ",\r]":                                   "event 2, line 2: invalid JSON: found ']'",
	"[" + clean + "\n" + clean + "]":                       "event 2, line 2: invalid JSON: found '{' where ',' or ']'",
	"[" + clean:                                            "event 2, line 1: invalid JSON: the text ends",
	clean + ",\n" + clean:                                  "event 2, line 1: invalid JSON: a comma between events",
	clean + "\n" + quote("\n\n"+edit(`"7"`, `""`)):         `event 2, line 2: "id" is empty`,
	clean + "\n" + edit(`"time":"2026`, "\n\"time\":\"26"): `event 2, line 3: "time" is`,
}

func TestFaultsNameTheEventAndLine(t *testing.T) {
	for body, text := range faultsInSeries {
		events, err := settings.FromRequest([]byte(body), nil, "")
		wantError(t, err, Invalid, text)
		if events != nil {
			t.Errorf("%s: got events with the error", text)
		}
	}
	_, err := settings.FromRequest([]byte("[]"), nil, "")
	wantError(t, err, Invalid, "empty")
}

func TestFixedTenant(t *testing.T) {
	for name, c := range map[string]struct {
		body    string
		headers []string
	}{
		"envelope": {body: `{"type":"a","data":1,"tenant":TENANT}`},
		"bare":     {body: `1`, headers: []string{"type", "a", "tenant", "TENANT"}},
		"binary":   {body: `1`, headers: []string{"ce_specversion", "1.0", "ce_type", "a", "ce_tenant", "TENANT"}},
	} {
		t.Run(name, func(t *testing.T) {
			read := func(inBody, inHeader string) ([]Event, error) {
				headers := strings.Fields(strings.Join(c.headers, " "))
				if len(headers) > 0 {
					headers[len(headers)-1] = inHeader
				}
				return settings.FromRequest([]byte(strings.Replace(c.body, "TENANT", inBody, 1)), requestHeaders(headers...), "acme")
			}
			for inBody, inHeader := range map[string]string{`null`: "", `"acme"`: "acme"} {
				events, err := read(inBody, inHeader)
				if err != nil {
					t.Fatal(err)
				}
				is(Event{Tenant: "acme", Type: "a", Data: []byte("1")})(t, events[0], nil)
			}
			_, err := read(`"other"`, "other")
			wantError(t, err, Forbidden, `"other"`)
		})
	}
}

func TestIdempotencyKey(t *testing.T) {
	for _, c := range []struct{ body, key, wantError string }{
		{edit(`"id":"7",`, ""), "7", ""},
		{edit(`"id":"7",`, ""), `"7"`, ""},
		{"[" + clean + "]", "7", ""},
		{clean, "8", `Idempotency-Key is "8", but "id" is "7"`},
		{clean + clean, "7", "this request has 2"},
		{clean, strings.Repeat("k", 129), "too long"},
	} {
		events, err := settings.FromRequest([]byte(c.body), requestHeaders("Idempotency-Key", c.key), "")
		switch {
		case c.wantError != "":
			wantError(t, err, Invalid, c.wantError)
		case err != nil:
			t.Errorf("key %s: %v", c.key, err)
		default:
			is(want)(t, events[0], nil)
		}
	}
}

func zip(t *testing.T, b []byte) []byte {
	t.Helper()
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, gzip.BestSpeed)
	if _, err := w.Write(b); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func TestReadBody(t *testing.T) {
	zipped, full := zip(t, []byte(clean)), make([]byte, MaxRequestSize+1)
	for _, c := range []struct {
		body     []byte
		encoding string
		want     []byte
	}{
		{[]byte(clean), "", []byte(clean)},
		{zipped, "GZIP", []byte(clean)},
		{zipped, "", []byte(clean)},
		{full[1:], "identity", full[1:]},
	} {
		if got, err := ReadBody(bytes.NewReader(c.body), c.encoding); err != nil || !bytes.Equal(got, c.want) {
			t.Errorf("encoding %q: got %d bytes, %v", c.encoding, len(got), err)
		}
	}

	for _, c := range []struct {
		body     io.Reader
		encoding string
		kind     Kind
		want     string
	}{
		{bytes.NewReader(full), "", TooLarge, "16 MiB"},
		{bytes.NewReader(zip(t, full)), "gzip", TooLarge, "16 MiB"},
		{http.MaxBytesReader(nil, io.NopCloser(bytes.NewReader(full)), MaxRequestSize), "", TooLarge, "16 MiB"},
		{bytes.NewReader(zipped[:len(zipped)-3]), "gzip", Invalid, "not valid gzip"},
		{strings.NewReader(clean), "gzip", Invalid, "not valid gzip"},
		{strings.NewReader(clean), "br", Unsupported, `"br"`},
	} {
		_, err := ReadBody(c.body, c.encoding)
		wantError(t, err, c.kind, c.want)
	}

	if _, err := ReadBody(iotest.ErrReader(io.ErrClosedPipe), ""); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("got %v; want the reader's error", err)
	}
}
