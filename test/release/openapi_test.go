package release_test

import (
	"encoding/json"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
)

// openAPI is as much of the document as a client depends on.
type openAPI struct {
	Paths      map[string]map[string]operation
	Components struct{ Schemas map[string]*schema }
}

type operation struct {
	Parameters []struct {
		In, Name string
		Required bool
	}
	RequestBody message
	Responses   map[string]message
}

type message struct {
	Required bool
	Headers  map[string]json.RawMessage
	Content  map[string]struct{ Schema *schema }
}

type schema struct {
	Ref                 string `json:"$ref"`
	Type                typeNames
	Enum                []json.RawMessage
	Properties          map[string]*schema
	Required            []string
	Items               *schema
	OneOf, AnyOf, AllOf []*schema
}

// typeNames is written as one name or as a list.
type typeNames []string

func (n *typeNames) UnmarshalJSON(text []byte) error {
	if text[0] != '[' {
		text = slices.Concat([]byte("["), text, []byte("]"))
	}
	return json.Unmarshal(text, (*[]string)(n))
}

// api describes each field by where it appears, so that a schema can be renamed or split freely.
type api struct {
	schemas map[string]*schema
	surface surface
	// required has an entry for each route and each object of a request, with what it must be given.
	required map[string][]string
}

func describe(document openAPI) *api {
	a := &api{schemas: document.Components.Schemas, surface: surface{}, required: map[string][]string{}}
	for url, operations := range document.Paths {
		for method, op := range operations {
			route := strings.ToUpper(method) + " " + url
			a.surface.add("route", route)
			a.required[route] = nil
			for _, p := range op.Parameters {
				a.surface.add("parameter", route, p.In, p.Name)
				if p.Required {
					a.required[route] = append(a.required[route], p.Name)
				}
			}
			if op.RequestBody.Required {
				a.required[route] = append(a.required[route], "a body")
			}
			for format, body := range op.RequestBody.Content {
				a.addFields("request field", route+" "+format+" body", body.Schema, nil)
			}
			for status, response := range op.Responses {
				a.surface.add("response", route, status)
				for header := range response.Headers {
					a.surface.add("response header", route, status, header)
				}
				for _, body := range response.Content {
					a.addFields("response field", route+" "+status+" body", body.Schema, nil)
				}
			}
		}
	}
	return a
}

// addFields adds a value and all inside it. within lists the references being followed, as a schema can hold itself.
func (a *api) addFields(kind, place string, s *schema, within []string) {
	if s == nil || slices.Contains(within, s.Ref) {
		return
	}
	if s.Ref != "" {
		a.addFields(kind, place, a.schemas[path.Base(s.Ref)], append(within, s.Ref))
		return
	}
	a.surface.add(kind, place)
	for _, name := range s.Type {
		if name != "null" || kind == "request field" { // an answer may stop being null
			a.surface.add("type of "+kind, place, name)
		}
	}
	for _, value := range s.Enum {
		a.surface.add("value of "+kind, place, string(value))
	}
	if kind == "request field" && s.Properties != nil {
		a.required[place] = append(a.required[place], s.Required...)
	}
	for name, property := range s.Properties {
		a.addFields(kind, place+"."+name, property, within)
	}
	a.addFields(kind, place+"[]", s.Items, within)
	for _, form := range slices.Concat(s.OneOf, s.AnyOf, s.AllOf) {
		a.addFields(kind, place, form, within)
	}
}

// requiredSince lists the inputs that a request which was valid before would now lack.
func (a *api) requiredSince(old *api) (inputs []string) {
	for _, place := range slices.Sorted(maps.Keys(old.required)) {
		for _, name := range a.required[place] {
			if !slices.Contains(old.required[place], name) {
				inputs = append(inputs, name+" in "+place)
			}
		}
	}
	return inputs
}

func TestAPIComparisonAllowsOnlyAdditions(t *testing.T) {
	withBody := func(body string) *api {
		var document openAPI
		must(t, json.Unmarshal([]byte(`{"components": {"schemas": {"Body": `+body+`}}, "paths": {"/a": {"put":
			{"requestBody": {"content": {"json": {"schema": {"$ref": "#/components/schemas/Body"}}}}}}}}`), &document))
		return describe(document)
	}
	old := withBody(`{"properties": {"n": {"type": "string"}}}`)
	for body, want := range map[string]string{
		`{"properties": {"n": {"type": ["string", "null"]}, "next": {"$ref": "#/components/schemas/Body"}}}`: "",
		`{"properties": {"n": {"type": "string"}, "new": {"properties": {"m": {}}, "required": ["m"]}}}`:     "",
		`{"properties": {"n": {"type": "string"}, "m": {}}, "required": ["m"]}`:                              "m in PUT /a json body",
		`{"properties": {"n": {"type": "integer"}}}`:                                                         "type of request field: PUT /a json body.n string",
		`{"properties": {}}`: "request field: PUT /a json body.n; type of request field: PUT /a json body.n string",
	} {
		changed := withBody(body)
		if got := strings.Join(append(old.surface.lostIn(changed.surface), changed.requiredSince(old)...), "; "); got != want {
			t.Errorf("%s: got %q, want %q", body, got, want)
		}
	}
}
