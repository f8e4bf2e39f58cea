package source

import (
	"cmp"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

const (
	order  = `{"z":1, "a":9007199254740993,"total":1.10,"rate":0.123456789012345678901234567890,"h":"<&>","lines":[{"price":19.90},{"price":5}]}`
	record = `{"kind":"paid","account_id":"acme","shop":18446744073709551615,"huge":123456789012345678901234567890,"whole":42.0,` +
		`"public":true,"at":1767607200123,"none":null,"column":"{\"n\": 1.50}","order":` + order + `}`
)

func apply(t testing.TB, s Spec, r Record) (event.Event, error) {
	t.Helper()
	s.Tenant, s.Type, s.Data = cmp.Or(s.Tenant, "'acme'"), cmp.Or(s.Type, "'a'"), cmp.Or(s.Data, "value")
	m, err := Compile(s)
	if err != nil {
		t.Fatalf("%+v: %v", s, err)
	}
	return m.Apply(Reader{}, &r)
}

func TestDataKeepsWhatItCopies(t *testing.T) {
	for expr, want := range map[string]string{
		`value`:                record,
		`value.order`:          order,
		`value['order'].total`: `1.10`,
		`value.huge`:           `123456789012345678901234567890`,
		`value.none`:           `null`,
		`value.order.lines[0]`: `{"price":19.90}`,
		`value.public ? value.order.rate : value.order`:                `0.123456789012345678901234567890`,
		`(value.public ? value.order : value).total`:                   `1.10`,
		`{'z': value.order.total, 'a': [value.order.a, 'x\n"', null]}`: `{"z":1.10,"a":[9007199254740993,"x\n\"",null]}`,
		`value.order.lines.map(l, {'p': l.price})`:                     `[{"p":19.90},{"p":5}]`,
		`value.order.lines.map(l, l.price > 6, l.price)`:               `[19.90]`,
		`value.order.lines.filter(l, l.price > 6)`:                     `[{"price":19.90}]`,
		`{'twice': value.order.total * 2.0, ?'gone': value.?missing}`:  `{"twice":2.2}`,
		`value.?missing.deeper`:                                        `null`,
		`json(value.column).n`:                                         `1.50`,
		`[topic, headers.region, key.id, b'\xff', timestamp(0)]`:       `["orders","eu",7,"/w==","1970-01-01T00:00:00Z"]`,
		`value.order.lines[1] == {'price': 5} && has(value.none)`:      `true`,
	} {
		e, err := apply(t, Spec{Data: expr}, Record{
			Topic: "orders", Key: []byte(`{"id":7}`), Value: []byte(record), Headers: []event.Header{{Key: "region", Value: []byte("eu")}},
		})
		if err != nil || string(e.Data) != want {
			t.Errorf("%s = %s, %v; want %s", expr, e.Data, err, want)
		}
	}
}

func TestNamesAndTimes(t *testing.T) {
	for expr, want := range map[string]string{
		`value.account_id`: "acme", `value.order.a`: "9007199254740993", `value.shop`: "18446744073709551615",
		`value.huge`: "123456789012345678901234567890", `value.whole`: "42", `'t-' + value.kind`: "t-paid", `key`: "007",
	} {
		e, err := apply(t, Spec{Tenant: expr, Type: expr, ID: expr, Key: expr}, Record{Key: []byte("007"), Value: []byte(record)})
		if err != nil || e.Tenant != want || e.Type != want || e.ID != want || e.Key != want {
			t.Errorf("%s gave %+v, %v; want %s", expr, e, err, want)
		}
	}
	at := time.Date(2026, 1, 5, 10, 0, 0, 123e6, time.UTC)
	for expr, want := range map[string]time.Time{
		`value.at`: at, `value.at * 1000`: at, `'2026-01-05T11:00:00.123+01:00'`: at, `timestamp('2026-01-05T10:00:00.123Z')`: at,
		`1767607200.123`: at, `value.none`: {}, `value.?missing`: {},
	} {
		if e, err := apply(t, Spec{Time: expr}, Record{Value: []byte(record)}); err != nil || !e.Time.Equal(want) {
			t.Errorf("time %s = %s, %v; want %s", expr, e.Time, err, want)
		}
	}
}

func TestTheKeyDefaultsToTheRecords(t *testing.T) {
	for key, want := range map[string]string{
		"order-1": "order-1", `"quoted"`: "quoted", "\x00\x00\x00\x00\x00\x00\x00\x2a": "000000000000002a", "": "",
		strings.Repeat("k", 2000): "",
	} {
		e, err := apply(t, Spec{}, Record{Key: []byte(key), Value: []byte(record)})
		if hashed := len(key) > 1024; err != nil || hashed && len(e.Key) != 64 || !hashed && e.Key != want {
			t.Errorf("the key %.20q became %q, %v; want %q", key, e.Key, err, want)
		}
	}
}

func TestRecordsAsProducersWriteThem(t *testing.T) {
	const change = `{"before":null,"after":{"id":1},"op":"c"}`
	const wrapped = `{"schema":{"type":"struct","optional":false},"payload":` + change + `}`
	for name, c := range map[string]struct{ value, data string }{
		"plain":                        {change, "value.after"},
		"Connect's wrapper":            {wrapped, "value.after"},
		"through Connect's wrapper":    {wrapped, "value.payload.after"},
		"JSON Schema with no registry": {"\x00\x00\x00\x00\x07" + change, "value.after"},
		"a byte-order mark":            {"\ufeff" + change + "\r\n", "value.after"},
		"JSON in a string":             {`"{\"id\":1}"`, "value"},
		"a name twice":                 {`{"after":0,"\u0061fter":{"id":1}}`, "value.after"},
		"many members":                 {`{"` + strings.Join(strings.Split("abcdefghijklmnopqrstuvwxyza", ""), `":0,"`) + `":{"id":1}}`, "value.a"},
	} {
		if e, err := apply(t, Spec{Data: c.data}, Record{Value: []byte(c.value)}); err != nil || string(e.Data) != `{"id":1}` {
			t.Errorf("%s: got %s, %v", name, e.Data, err)
		}
	}
}

func TestRecordsThatMakeNoEvent(t *testing.T) {
	if _, err := apply(t, Spec{}, Record{}); !errors.Is(err, event.ErrTombstone) {
		t.Errorf("a tombstone gave %v", err)
	}
	if _, err := apply(t, Spec{When: "!value.public", Tenant: "value.missing"}, Record{Value: []byte(record)}); !errors.Is(err, ErrSkipped) {
		t.Errorf("a false when gave %v", err)
	}
	long := `{"l":[` + strings.Repeat("1,", 2000) + `1],"s":"` + strings.Repeat("s", event.MaxSize/2) + `"}`
	for _, c := range []struct {
		spec        Spec
		value, want string
	}{
		{Spec{Tenant: "value.missing"}, record, "tenant (value.missing): no such key: missing"},
		{Spec{Tenant: "value.none"}, record, "tenant (value.none): it must give a string or an integer, but gave null"},
		{Spec{Tenant: "value.order.total"}, record, "but gave double"},
		{Spec{Type: "'a.' + value.at"}, record, "string(x)"},
		{Spec{Type: "'a ' + value.kind"}, record, "cannot contain a space"},
		{Spec{When: "value.kind"}, record, "when (value.kind): it must give a boolean"},
		{Spec{Time: "value.kind"}, record, "time (value.kind)"},
		{Spec{Data: "value.none.deeper"}, record, "data (value.none.deeper): no such key: deeper"},
		{Spec{Data: "json(value.kind)"}, record, "invalid JSON"},
		{Spec{Data: "[value.s, value.s]"}, long, "too large"},
		{Spec{When: "value.l.all(a, value.l.all(b, a == b))"}, long, "cost limit"},
		{Spec{}, `{"a":1,}`, "the record's value: line 1: invalid JSON"},
		{Spec{}, "\x00\x00\x00\x00\x07\x02a", "--schema-registry-url"},
		{Spec{Format: Avro}, record, "the record has no schema's ID"},
	} {
		if _, err := apply(t, c.spec, Record{Value: []byte(c.value)}); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v gave %v; want %q", c.spec, err, c.want)
		}
	}
}

func TestMappingsThatAreRefused(t *testing.T) {
	for want, s := range map[string]Spec{
		"data is required":                        {Tenant: "key", Type: "topic"},
		"type is not valid at line 1, column 12":  {Tenant: "key", Type: "'order.' + ", Data: "value"},
		"type is not valid at line 1, column 1":   {Tenant: "key", Type: "order.paid", Data: "value"},
		"data is not valid at line 1, column 7":   {Tenant: "key", Type: "topic", Data: "{'a': valu.a}"},
		"when must give a boolean":                {When: "topic", Tenant: "key", Type: "topic", Data: "value"},
		"tenant must give a string or an integer": {Tenant: "[key]", Type: "topic", Data: "value"},
		"type ('a b')":                            {Tenant: "key", Type: "'a b'", Data: "value"},
		"id is the same for every record":         {Tenant: "key", Type: "topic", Data: "value", ID: "'id'"},
		"format must be":                          {Tenant: "key", Type: "topic", Data: "value", Format: "xml"},
	} {
		_, err := Compile(s)
		if fault, ok := errors.AsType[*FieldError](err); !ok || !strings.HasPrefix(err.Error(), want) || !strings.HasPrefix(want, fault.Field) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
}

func TestStart(t *testing.T) {
	s := Start{TopicID: uuid.New(), Offsets: []int64{5}}
	got := [4]int64{s.First(s.TopicID, 0), s.First(uuid.Nil, 0), s.First(s.TopicID, 1), s.First(uuid.New(), 0)}
	if got != [4]int64{5, 5, 0, 0} {
		t.Errorf("the same topic, an unknown ID, a new partition and a new topic start at %v", got)
	}
}

func BenchmarkApply(b *testing.B) {
	m, err := Compile(Spec{When: "value.public", Tenant: "value.account_id", Type: "'order.' + value.kind", Data: "value.order"})
	r := &Record{Key: []byte("acme"), Value: []byte(strings.Replace(record, "<&>", strings.Repeat("x", 700), 1))}
	for b.ReportAllocs(); err == nil && b.Loop(); {
		_, err = m.Apply(Reader{}, r)
	}
	if err != nil {
		b.Fatal(err)
	}
}
