package avrojson

import (
	"encoding/json"
	"math"
	"math/big"
	"strings"
	"testing"
	"time"

	"github.com/twmb/avro"
	"pgregory.net/rapid"
)

const most = 1 << 16

func transcode(t *testing.T, schema string, data []byte, references ...string) (string, error) {
	t.Helper()
	compiled, err := Compile(schema, references)
	if err != nil {
		t.Fatalf("%s: %v", schema, err)
	}
	text, err := compiled.ToJSON(data, most)
	return string(text), err
}

func TestValues(t *testing.T) {
	logical := func(base, name string) string { return `{"type":"` + base + `","logicalType":"` + name + `"}` }
	exact, _ := new(big.Rat).SetString("-12345678901234567890.1234567890")
	at := time.Date(1969, 12, 31, 23, 59, 58, 123456789, time.UTC)
	for _, c := range []struct {
		schema string
		value  any
		want   string
	}{
		{`"long"`, int64(math.MinInt64), `-9223372036854775808`},
		{`"float"`, float32(0.1), `0.1`},
		{`"double"`, math.Inf(-1), `"-Infinity"`},
		{`"string"`, "<é\x01\"\n>", `"<é\u0001\"\n>"`},
		{`"bytes"`, []byte{0, 255}, `"AP8="`},
		{`{"type":"fixed","name":"F","size":2}`, [2]byte{0, 255}, `"AP8="`},
		{`{"type":"enum","name":"E","symbols":["A","B"]}`, "B", `"B"`},
		{`{"type":"map","values":{"type":"array","items":["null","boolean"]}}`, map[string][]any{"k": {nil, true}}, `{"k":[null,true]}`},
		{`["null",` + logical("long", "timestamp-micros") + `]`, at.Truncate(time.Microsecond), `"1969-12-31T23:59:58.123456Z"`},
		{logical("long", "timestamp-nanos"), at, `"1969-12-31T23:59:58.123456789Z"`},
		{logical("long", "timestamp-millis"), int64(math.MaxInt64), `9223372036854775807`},
		{logical("long", "local-timestamp-millis"), int64(1500), `"1970-01-01T00:00:01.5"`},
		{logical("int", "date"), -1, `"1969-12-31"`},
		{logical("int", "time-millis"), 3_600_001, `"01:00:00.001"`},
		{logical("string", "date"), "today", `"today"`},
		{logical("bytes", "big-decimal"), big.NewRat(-1, 8), `-0.125`},
		{`{"type":"bytes","logicalType":"decimal","precision":38,"scale":10}`, exact, `-12345678901234567890.1234567890`},
		{`{"type":"fixed","name":"D","size":4,"logicalType":"decimal","precision":6,"scale":3}`, big.NewRat(1, 20), `0.050`},
		{`{"type":"fixed","name":"U","size":16,"logicalType":"uuid"}`, [16]byte{15: 1}, `"00000000-0000-0000-0000-000000000001"`},
		{`{"type":"fixed","name":"P","size":12,"logicalType":"duration"}`, avro.Duration{Months: 1, Days: 2, Milliseconds: 3}, `{"months":1,"days":2,"milliseconds":3}`},
		{
			`{"type":"record","name":"Node","namespace":"a.b","fields":[{"name":"z","type":"int"},{"name":"next","type":["null","Node"]}]}`,
			map[string]any{"z": 1, "next": map[string]any{"z": 2, "next": nil}}, `{"z":1,"next":{"z":2,"next":null}}`,
		},
	} {
		data, err := avro.MustParse(c.schema).Encode(c.value)
		if err != nil {
			t.Fatalf("%s: %v", c.schema, err)
		}
		if got, err := transcode(t, c.schema, data); err != nil || got != c.want {
			t.Errorf("%s: got %s, %v; want %s", c.schema, got, err, c.want)
		}
	}
}

func TestReferencesAndSizedBlocks(t *testing.T) {
	got, err := transcode(t, `{"type":"array","items":"shop.Line"}`, []byte{3, 4, 0, 2, 0},
		`{"type":"enum","name":"Unit","namespace":"shop","symbols":["KG","L"]}`,
		`{"type":"record","name":"shop.Line","fields":[{"name":"unit","type":"Unit"}]}`)
	if want := `[{"unit":"KG"},{"unit":"L"}]`; err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
}

func TestDataThatDoesNotFit(t *testing.T) {
	for _, c := range []struct{ schema, data, want string }{
		{`{"type":"record","name":"R","fields":[{"name":"note","type":"string"}]}`, "\x10ab", "field note: the data ends too early"},
		{`"int"`, "\x02\x02", "1 bytes follow"},
		{`"string"`, "\x02\xff", "UTF-8"},
		{`["null","int"]`, "\x04", "has the index 2"},
		{`{"type":"array","items":"null"}`, "\xfe\xff\xff\xff\xff\xff\xff\xff\x7f", "larger than"},
		{`{"type":"record","name":"N","fields":[{"name":"n","type":["null","N"]}]}`, strings.Repeat("\x02", 10_000), "too deep"},
	} {
		if _, err := transcode(t, c.schema, []byte(c.data)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v; want %q", c.schema, err, c.want)
		}
	}
}

func TestAnyBytesGiveJSONOrAnError(t *testing.T) {
	compiled, err := Compile(`{"type":"record","name":"R","fields":[{"name":"v","type":["null","boolean","double","string","R",
		{"type":"int","logicalType":"date"},{"type":"bytes","logicalType":"big-decimal"},{"type":"map","values":"R"},{"type":"array","items":"R"}]}]}`, nil)
	if err != nil {
		t.Fatal(err)
	}
	rapid.Check(t, func(t *rapid.T) {
		for _, data := range rapid.SliceOfN(rapid.SliceOfN(rapid.ByteRange(0, 18), 0, 10), 50, 50).Draw(t, "data") {
			if text, err := compiled.ToJSON(data, most); err == nil && !json.Valid(text) {
				t.Fatalf("% x gave %s", data, text)
			}
		}
	})
}
