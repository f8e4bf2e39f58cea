package event

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// Every pair of a member and a value is tried. The values leave out the untidy spellings, which the parser takes
// and the schema does not recommend.
func TestSchemaAgreesWithParser(t *testing.T) {
	compiler := jsonschema.NewCompiler()
	compiler.AssertFormat()
	schema, err := compiler.Compile("../../../schemas/event.schema.json")
	if err != nil {
		t.Fatal(err)
	}
	type absent struct{}
	values := []any{absent{}, nil, true, 1.5, []any{}, map[string]any{}, "", "é", "a\n", "2026-01-05T10:00:00.5+01:00", "2026-13-05T10:00:00Z"}
	for _, n := range []int{128, 129, 1024, 1025} {
		values = append(values, strings.Repeat("a", n))
	}
	for c := range rune(128) {
		values = append(values, "a"+string(c))
	}

	verdicts := map[bool]int{}
	for _, name := range []string{"tenant", "type", "data", "id", "time", "key", "traceparent", "tracestate", "unknown"} {
		for _, value := range values {
			doc := map[string]any{"tenant": "acme", "type": "a", "data": true, name: value}
			if _, leaveOut := value.(absent); leaveOut {
				delete(doc, name)
			}
			text, err := json.Marshal(doc)
			if err != nil {
				t.Fatal(err)
			}
			_, parseErr := settings.FromRecord(nil, text, nil)
			if schemaErr := schema.Validate(doc); (schemaErr == nil) != (parseErr == nil) {
				t.Errorf("%.100s\nparser: %v\nschema: %v", text, parseErr, schemaErr)
			}
			verdicts[parseErr == nil]++
		}
	}
	if verdicts[true] == 0 || verdicts[false] == 0 {
		t.Errorf("the cases are all on one side: %v", verdicts)
	}
}
