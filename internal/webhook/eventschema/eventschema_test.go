package eventschema

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"unicode/utf8"
)

const order = `{
	"type": "object",
	"required": ["rows"],
	"properties": {
		"rows": {"type": "integer", "minimum": 1},
		"big": {"const": 9007199254740993},
		"name": {"pattern": "^[a-z]+$"},
		"tags": {"contains": {"const": "x"}},
		"items": {"items": {"$ref": "#/$defs/item"}}
	},
	"additionalProperties": {"type": "boolean"},
	"$defs": {"item": {"properties": {"qty": {"type": "integer"}}}}
}`

func TestCheck(t *testing.T) {
	schema, err := Compile([]byte(order))
	if err != nil {
		t.Fatal(err)
	}
	if err := schema.Check([]byte(`{"rows":1,"big":9007199254740993,"items":[{"qty":2}]}`)); err != nil {
		t.Errorf("valid data was refused: %v", err)
	}
	long := strings.Repeat(`é\n`, 50_000)
	for data, want := range map[string]string{
		`null`:                               "at /data: got null, want object",
		`{}`:                                 "at /data: missing property 'rows'",
		`{"rows":"12"}`:                      "at /data/rows: got string, want integer",
		`{"rows":1,"big":9007199254740992}`:  "at /data/big: ",
		`{"rows":1,"items":[{},{"qty":""}]}`: "at /data/items/1/qty: ",
		`{"rows":1,"tags":["a"]}`:            "at /data/tags: ",
		`{"rows":0,"a/b":1,"z":1}`:           "at /data/a~1b: got number, want boolean (and 2 more)",
		`{"rows":1,"name":"` + long + `"}`:   "does not match pattern",
		`{"rows":1,"` + long + `":1}`:        "want boolean",
		`{"rows":1e999999}`:                  "more than 1000 digits",
		`{"rows":`:                           "not JSON",
	} {
		err := schema.Check([]byte(data))
		if err == nil {
			t.Errorf("%.60s was accepted", data)
			continue
		}
		got := err.Error()
		if !strings.Contains(got, want) || len(got) > 500 || strings.Contains(got, "\n") || !utf8.ValidString(got) {
			t.Errorf("%.60s: got %.600q; want one short line with %q", data, got, want)
		}
	}
}

func TestCompileTakesEveryDraft(t *testing.T) {
	for _, draft := range []string{
		"http://json-schema.org/draft-04/schema#", "http://json-schema.org/draft-07/schema#",
		"https://json-schema.org/draft/2019-09/schema", "https://json-schema.org/draft/2020-12/schema",
	} {
		schema, err := Compile([]byte(`{"$schema":"` + draft + `","$id":"https://example.com/a.json","type":"string"}`))
		if err != nil {
			t.Fatalf("%s: %v", draft, err)
		}
		if schema.Check([]byte(`"a"`)) != nil || schema.Check([]byte(`1`)) == nil {
			t.Errorf("%s: the schema is not enforced", draft)
		}
	}
}

func TestCompileRefuses(t *testing.T) {
	for schema, want := range map[string]string{
		`{"type":`:                             "not JSON",
		`12`:                                   "not valid at #",
		`{"properties":{"a":{"type":"text"}}}`: "at #/properties/a/type",
		`{"pattern":"("}`:                      "at #/pattern",
		`{"$ref":"#/$defs/absent"}`:            "#/$defs/absent",
	} {
		if _, err := Compile([]byte(schema)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v; want %q", schema, err, want)
		}
	}
}

func TestSelfReferenceEnds(t *testing.T) {
	schema, err := Compile([]byte(`{"$ref":"#"}`))
	if err == nil {
		err = schema.Check([]byte(`1`))
	}
	if err == nil || !strings.Contains(err.Error(), "cycle") {
		t.Errorf("got %v; want an error about the cycle", err)
	}
}

func TestReferencesAreNeverFetched(t *testing.T) {
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		requests.Add(1)
		_, _ = w.Write([]byte(`{}`))
	}))
	defer server.Close()
	file := filepath.Join(t.TempDir(), "other.json")
	if err := os.WriteFile(file, []byte(`{}`), 0o600); err != nil {
		t.Fatal(err)
	}

	for _, schema := range []string{
		`{"$ref":"` + server.URL + `/a.json"}`,
		`{"$schema":"` + server.URL + `/meta.json"}`,
		`{"$id":"` + server.URL + `/a.json","items":{"$ref":"b.json"}}`,
		`{"$ref":"file://` + filepath.ToSlash(file) + `"}`,
		`{"$ref":"other.json"}`,
	} {
		if _, err := Compile([]byte(schema)); err == nil || !strings.Contains(err.Error(), "never fetched") {
			t.Errorf("%s: got %v", schema, err)
		}
	}
	if n := requests.Load(); n != 0 {
		t.Errorf("the server got %d requests", n)
	}
}
