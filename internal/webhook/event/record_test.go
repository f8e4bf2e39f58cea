package event

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf16"
)

const (
	data        = `{"z":1,"a":9007199254740993,"f":1.10,"h":"<&>", "z":"é😀\u00e9"}`
	clean       = `{"tenant":"42","type":"upload.completed","id":"7","time":"2026-01-05T10:00:00Z","data":` + data + `}`
	traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	registry    = "\x00\x00\x01\x86\xa1"
)

var (
	settings = Settings{TenantHeader: "tenant", TypeHeader: "type", IDHeader: "id"}
	ten      = time.Date(2026, 1, 5, 10, 0, 0, 0, time.UTC)
	want     = Event{Tenant: "42", Type: "upload.completed", ID: "7", Time: ten, Data: []byte(data)}
)

func edit(from, to string) string { return strings.Replace(clean, from, to, 1) }

func toUTF16(s string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func toUTF32(s string, order binary.AppendByteOrder) string {
	var b []byte
	for _, r := range s {
		b = order.AppendUint32(b, uint32(r))
	}
	return string(b)
}

func recordHeaders(pairs ...string) []Header {
	var headers []Header
	for i := 0; i < len(pairs); i += 2 {
		headers = append(headers, Header{Key: pairs[i], Value: []byte(pairs[i+1])})
	}
	return headers
}

func requestHeaders(pairs ...string) http.Header {
	h := http.Header{}
	for i := 0; i < len(pairs); i += 2 {
		h.Add(strings.Replace(pairs[i], "ce_", "ce-", 1), pairs[i+1])
	}
	return h
}

// onBoth reads the same bytes and headers as a record and as a request.
func onBoth(t *testing.T, body string, headers []string, check func(*testing.T, Event, error)) {
	t.Helper()
	t.Run("record", func(t *testing.T) {
		e, err := settings.FromRecord(nil, []byte(body), recordHeaders(headers...))
		check(t, e, err)
	})
	t.Run("request", func(t *testing.T) {
		events, err := settings.FromRequest([]byte(body), requestHeaders(headers...), "")
		if err != nil {
			check(t, Event{}, err)
			return
		}
		if len(events) != 1 {
			t.Fatalf("got %d events", len(events))
		}
		check(t, events[0], nil)
	})
}

func is(want Event) func(*testing.T, Event, error) {
	return func(t *testing.T, got Event, err error) {
		t.Helper()
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %.300s %q %q, %v\nwant %.300s", got.Envelope(), got.Traceparent, got.Tracestate, err, want.Envelope())
		}
	}
}

func wantError(t *testing.T, err error, kind Kind, text string) {
	t.Helper()
	fault, ok := errors.AsType[*Error](err)
	if !ok || fault.Kind != kind || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v; want status %d and %q", err, kind.Status(), text)
	}
}

func connect(payload string) string {
	return `{"schema":{"type":"string","optional":true,"name":"io.debezium.data.Json"},"payload":` + payload + `}`
}

func quote(s string) string { return string(appendString(nil, s)) }

var untidy = map[string]string{
	"clean":               clean,
	"byte-order mark":     utf8BOM + clean,
	"UTF-16LE":            toUTF16("\ufeff"+clean+"\r\n", binary.LittleEndian),
	"UTF-16BE":            toUTF16("\ufeff"+clean, binary.BigEndian),
	"UTF-16LE unmarked":   toUTF16(clean, binary.LittleEndian),
	"UTF-16BE unmarked":   toUTF16(clean, binary.BigEndian),
	"UTF-32LE":            toUTF32("\ufeff"+clean, binary.LittleEndian),
	"UTF-32BE":            toUTF32("\ufeff"+clean, binary.BigEndian),
	"UTF-32BE unmarked":   toUTF32(clean, binary.BigEndian),
	"blank lines":         "\r\n\r\n  " + clean + "\r\n\r\n",
	"C string":            clean + "\x00",
	"pretty":              strings.Replace(edit(`{"tenant":"42",`, "{\r\n\t\"tenant\" : \"42\" ,\r\n"), `"data":`, "\n \"data\":  ", 1),
	"unknown members":     edit(`{`, `{"x":[{"tenant":1}],"x":2,"schema":1,"partitionkey":"p",`),
	"null key":            edit(`{`, `{"key":null,"traceparent":null,"specversion":null,`),
	"escaped name":        edit(`"tenant":"42"`, `"\u0074enant":"4\u0032"`),
	"numbers":             strings.Replace(edit(`"42"`, `42`), `"7"`, `7.0`, 1),
	"epoch":               edit(`"2026-01-05T10:00:00Z"`, `1767607200000`),
	"registry prefix":     registry + clean,
	"registry ID 123":     "\x00\x00\x00\x00\x7b" + clean,
	"Connect wrapper":     connect(clean),
	"Connect string":      connect(quote(clean)),
	"CloudEvent":          edit(`{`, `{"specversion":"1.0","source":"/a",`),
	"invalid traceparent": edit(`{`, `{"traceparent":"00-1","tracestate":"a=b",`),
}

func TestUntidyEqualsClean(t *testing.T) {
	for name, body := range untidy {
		t.Run(name, func(t *testing.T) { onBoth(t, body, nil, is(want)) })
	}
}

func TestRefusals(t *testing.T) {
	for name, c := range map[string]struct {
		body    string
		headers []string
		kind    Kind
		want    string
	}{
		"empty":             {body: " \n", want: "empty"},
		"not JSON":          {body: "hello", want: "line 1: invalid JSON: found 'h'"},
		"no object":         {body: "12", want: "must be a JSON object"},
		"cut short":         {body: "\n" + clean[:40] + "\n", want: "line 2: invalid JSON"},
		"trailing comma":    {body: edit(`"}}`, `"},}`), want: "no trailing comma"},
		"comment":           {body: "// events\n" + clean, want: "no comments"},
		"single quotes":     {body: edit(`"42"`, `'42'`), want: "double quotes"},
		"two commas":        {body: edit(`"id"`, "\n,"), want: "line 2: invalid JSON: found ','"},
		"NaN":               {body: edit(`1.10`, `NaN`), want: "no NaN"},
		"Latin-1":           {body: "\r\n\r\n" + edit("é", "\xe9"), want: "line 3: byte 0xE9 is not valid UTF-8"},
		"lone surrogate":    {body: strings.Replace(toUTF16("\n"+clean, binary.BigEndian), "\xde\x00", "", 1), want: "line 2: the text is not valid UTF-16"},
		"repeated key":      {body: edit(`"id"`, "\n\"tenant\":\"42\",\"id\""), want: `line 2: "tenant" is repeated`},
		"repeated data":     {body: edit(`{`, `{"d\u0061ta":null,`), want: `"data" is repeated`},
		"no tenant":         {body: edit(`"tenant"`, `"Tenant"`), want: `"tenant" is missing (names are in lower case`},
		"null tenant":       {body: edit(`"42"`, `null`), want: `"tenant" is missing`},
		"no type":           {body: edit(`"type"`, `"kind"`), want: `"type" is missing`},
		"no data":           {body: edit(`"data"`, `"body"`), want: `"data" is missing`},
		"space in tenant":   {body: edit(`"42"`, `"a b"`), want: `"tenant" cannot contain a space`},
		"long tenant":       {body: edit(`42`, strings.Repeat("a", 129)), want: `"tenant" is too long`},
		"float tenant":      {body: edit(`"42"`, `4.2e1`), want: "write it as a string"},
		"rounded ID":        {body: edit(`"7"`, `9007199254740992.0`), want: "write it as a string"},
		"star in type":      {body: edit(`completed`, `*`), want: `"type" cannot contain *`},
		"numeric type":      {body: edit(`"upload.completed"`, `1`), want: `"type" must be a string`},
		"empty ID":          {body: edit(`"7"`, `""`), want: `"id" is empty`},
		"accent in ID":      {body: edit(`"7"`, `"é"`), want: `"id" must be printable ASCII`},
		"long key":          {body: edit(`{`, `{"key":"`+strings.Repeat("k", 1025)+`",`), want: `"key" is too long`},
		"boolean time":      {body: edit(`"2026-01-05T10:00:00Z"`, `true`), want: `"time" must be`},
		"old CloudEvent":    {body: edit(`{`, `{"specversion":"0.3",`), want: "only CloudEvents 1.0"},
		"two kinds of data": {body: edit(`{`, `{"specversion":"1.0","data_base64":"e30=",`), want: "both"},
		"payload alone":     {body: `{"rows":1}`, want: `a bare payload needs the header "type"`},
		"no tenant header":  {body: data, headers: []string{"type", "a"}, want: `no header "tenant"`},
		"bad ID header":     {body: data, headers: []string{"tenant", "a", "type", "a", "id", "\xff"}, want: "header id"},
		"two payloads":      {body: data + data, headers: []string{"tenant", "a", "type", "a"}, want: "exactly one"},
		"no ce tenant":      {body: data, headers: []string{"ce_specversion", "1.0", "ce_type", "a"}, want: `"tenant" is missing`},
		"registry typo":     {body: registry + `{"tenant":}`, want: "invalid JSON"},
		"registry Avro":     {body: registry + "\x08acme\x18", kind: Unsupported, want: "Avro or Protobuf behind a schema registry's prefix (schema ID 100001)"},
		"Avro like JSON":    {body: registry + "2", headers: []string{"tenant", "a", "type", "a"}, kind: Unsupported, want: "Avro or Protobuf"},
		"registry Protobuf": {body: registry + "\x00\x0a\x04acme", kind: Unsupported, want: "Avro or Protobuf"},
		"plain Protobuf":    {body: "\x0a\x04acme\x10\x0c", kind: Unsupported, want: "Avro or Protobuf"},
		"Avro file":         {body: "Obj\x01\x04\x14avro", kind: Unsupported, want: "is Avro"},
		"declared Protobuf": {body: "x", headers: []string{"content-type", "application/x-protobuf"}, kind: Unsupported, want: "is Protobuf"},
	} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, c.body, c.headers, func(t *testing.T, _ Event, err error) { wantError(t, err, c.kind, c.want) })
		})
	}
}

func TestBarePayloads(t *testing.T) {
	headers := []string{"tenant", "42", "type", "upload.completed", "id", "7"}
	other := `{"tenant":"x","type":"y","type":"z","data":1}`
	lookalike := `{"schema":{"type":"object"},"payload":1}`
	for name, c := range map[string]struct{ body, want string }{
		"object":                {data + "\n", data},
		"array":                 {`[1, 2]`, `[1, 2]`},
		"null":                  {`null`, `null`},
		"string":                {`"12"`, `"12"`},
		"with type and data":    {`{"type":"upload.completed","data":1}`, `{"type":"upload.completed","data":1}`},
		"another's envelope":    {other, other},
		"not Connect's wrapper": {lookalike, lookalike},
		"registry prefix":       {registry + data, data},
		"Debezium default":      {connect(quote(data)), data},
		"Debezium, no schemas":  {quote(data), data},
		"Debezium, expanded":    {connect(data), data},
	} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, c.body, headers, is(Event{Tenant: "42", Type: "upload.completed", ID: "7", Data: []byte(c.want)}))
		})
	}
	t.Run("serialized headers", func(t *testing.T) {
		onBoth(t, data, []string{"Tenant", connect(`42`), "type", `"upload.completed"`, "id", connect(`"7"`)},
			is(Event{Tenant: "42", Type: "upload.completed", ID: "7", Data: []byte(data)}))
	})
}

func TestTenantFromKey(t *testing.T) {
	s := Settings{TenantHeader: "org", TypeHeader: "eventType", TenantFromKey: true}
	for _, key := range []string{`acme`, `"acme"`, connect(`"acme"`), registry + `"acme"`} {
		e, err := s.FromRecord([]byte(key), []byte(data), recordHeaders("eventType", "a", "id", "ignored"))
		is(Event{Tenant: "acme", Type: "a", Data: []byte(data)})(t, e, err)
	}
	e, err := s.FromRecord([]byte("order-1"), []byte(data), recordHeaders("eventType", "a", "org", "acme"))
	is(Event{Tenant: "acme", Type: "a", Data: []byte(data)})(t, e, err)

	e, err = s.FromRecord([]byte("other"), []byte(clean), recordHeaders("eventType", "a"))
	is(want)(t, e, err)

	_, err = s.FromRecord([]byte{0, 0, 0, 42}, []byte(data), recordHeaders("eventType", "a"))
	wantError(t, err, Invalid, "record key")
}

func TestEnvelopeWithUnrelatedHeadersStaysOne(t *testing.T) {
	for _, headers := range [][]string{
		{"id", "other"},
		{"type", "com.example.Order", "id", "other"},
		{"tenant", "other"},
		{"tenant", "42", "type", "upload.completed"},
		{"content-type", "application/x-www-form-urlencoded"},
	} {
		onBoth(t, clean, headers, is(want))
	}
}

func TestTombstone(t *testing.T) {
	if _, err := settings.FromRecord([]byte("acme"), nil, recordHeaders("type", "a")); !errors.Is(err, ErrTombstone) {
		t.Errorf("got %v", err)
	}
}

func TestDeclaredLatin1(t *testing.T) {
	onBoth(t, `{"tenant":"a","type":"b","data":"caf`+"\xe9"+`"}`, []string{"content-type", "text/plain; charset=ISO-8859-1"},
		is(Event{Tenant: "a", Type: "b", Data: []byte(`"café"`)}))
}

func TestTraceContext(t *testing.T) {
	long := "a=" + strings.Repeat("1", 500)
	for name, c := range map[string]struct{ parent, state, wantParent, wantState string }{
		"valid":             {traceparent, "a=b,c=d", traceparent, "a=b,c=d"},
		"zero trace ID":     {"00-" + strings.Repeat("0", 32) + traceparent[35:], "a=b", "", ""},
		"upper case":        {strings.ToUpper(traceparent), "", "", ""},
		"forbidden version": {"ff" + traceparent[2:], "", "", ""},
		"line break":        {traceparent, "a=b\r\nX-Evil: 1", traceparent, ""},
		"long state":        {traceparent, long + "," + long, traceparent, long},
	} {
		t.Run(name, func(t *testing.T) {
			traced := want
			traced.Traceparent, traced.Tracestate = c.wantParent, c.wantState
			onBoth(t, clean, []string{"traceparent", c.parent, "tracestate", c.state}, is(traced))
		})
	}
	t.Run("the event's own wins", func(t *testing.T) {
		traced := want
		traced.Traceparent = traceparent
		onBoth(t, edit(`{`, `{"traceparent":"`+traceparent+`",`),
			[]string{"traceparent", strings.Replace(traceparent, "0af", "111", 1), "tracestate", "a=b"}, is(traced))
	})
}

func sized(prefix, suffix string, size int) string {
	return prefix + strings.Repeat("x", size-len(prefix)-len(suffix)) + suffix
}

func nested(open, closer string, depth int) string {
	return strings.Repeat(open, depth) + "1" + strings.Repeat(closer, depth)
}

func TestLimits(t *testing.T) {
	const start = `{"tenant":"a","type":"b","data":`
	bare := []string{"tenant", "a", "type", "b"}
	for name, c := range map[string]struct {
		build   func(extra int) string
		headers []string
		kind    Kind
		want    string
	}{
		"size":       {func(n int) string { return sized(start+`"`, `"}`, MaxSize+n) }, nil, TooLarge, strconv.Itoa(MaxSize + 1)},
		"bare size":  {func(n int) string { return sized(`"`, `"`, MaxSize+n) }, bare, TooLarge, "too large"},
		"depth":      {func(n int) string { return start + nested("[", "]", MaxDepth+n) + "}" }, nil, Invalid, "too deep"},
		"bare depth": {func(n int) string { return nested(`{"a":`, "}", MaxDepth+n) }, bare, Invalid, "too deep"},
	} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, c.build(1), c.headers, func(t *testing.T, _ Event, err error) { wantError(t, err, c.kind, c.want) })
			onBoth(t, c.build(0), c.headers, func(t *testing.T, e Event, err error) {
				if err != nil {
					t.Fatal(err)
				}
				// What was accepted at the limit stays so after the most that ingest can add.
				e.Tenant, e.ID, e.Time = strings.Repeat(`"`, 128), strings.Repeat(`\`, 128), ten.Add(123456789)
				again, err := settings.FromRecord(e.PartitionKey(), e.Envelope(), nil)
				is(e)(t, again, err)
			})
		})
	}
}

func TestDataDoesNotReachIntoTheNextEvent(t *testing.T) {
	events, err := settings.FromRequest([]byte(clean+clean), nil, "")
	if err != nil {
		t.Fatal(err)
	}
	_ = append(events[0].Data, bytes.Repeat([]byte{'!'}, len(clean))...)
	is(want)(t, events[1], nil)
}
