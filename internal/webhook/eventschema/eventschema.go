// Package eventschema checks an event's data against the JSON Schema of its type.
package eventschema

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/santhosh-tekuri/jsonschema/v6"
)

// location is the base that relative references resolve against. Nothing is there.
const location = "hookflume:///schema.json"

// Schema is a compiled JSON Schema. It is safe for concurrent use.
type Schema struct {
	schema *jsonschema.Schema
}

// Compile reads a schema, as draft 2020-12 unless its $schema names another draft. A reference to anything
// outside the schema is an error: no URL is fetched and no file is opened.
func Compile(schema []byte) (*Schema, error) {
	doc, err := decode(schema)
	if err != nil {
		return nil, fmt.Errorf("the schema cannot be read: %w", err)
	}
	compiler := jsonschema.NewCompiler()
	compiler.DefaultDraft(jsonschema.Draft2020)
	compiler.UseLoader(jsonschema.SchemeURLLoader{}) // Knows no scheme. The default loader opens files.
	if err := compiler.AddResource(location, doc); err != nil {
		return nil, describeCompileError(err)
	}
	compiled, err := compiler.Compile(location)
	if err != nil {
		return nil, describeCompileError(err)
	}
	return &Schema{schema: compiled}, nil
}

// Check returns nil if data fits the schema, and otherwise one short line that gives the path of a fault.
func (s *Schema) Check(data []byte) error {
	doc, err := decode(data)
	if err != nil {
		return fmt.Errorf("data cannot be checked against the schema: %w", err)
	}
	err = s.schema.Validate(doc)
	if invalid, ok := errors.AsType[*jsonschema.ValidationError](err); ok {
		return fmt.Errorf("data does not match the schema %s", describeFaults("/data", invalid))
	}
	return err
}

func decode(text []byte) (any, error) {
	doc, err := jsonschema.UnmarshalJSON(bytes.NewReader(text))
	if err != nil {
		return nil, fmt.Errorf("it is not JSON: %w", err)
	}
	return doc, checkNumbers(doc)
}

// checkNumbers refuses numbers too big to compare. The validator expands each into an exact fraction,
// which for 1e999999 takes long enough to stall a partition.
func checkNumbers(doc any) error {
	const maxDigits, maxExponentDigits = 1000, 3
	switch v := doc.(type) {
	case json.Number:
		_, exponent, _ := strings.Cut(strings.ToLower(string(v)), "e")
		if len(v) > maxDigits || len(strings.TrimLeft(exponent, "+-0")) > maxExponentDigits {
			return fmt.Errorf("the number %.24s has more than %d digits when written out", v, maxDigits)
		}
	case []any:
		for _, element := range v {
			if err := checkNumbers(element); err != nil {
				return err
			}
		}
	case map[string]any:
		for _, member := range v {
			if err := checkNumbers(member); err != nil {
				return err
			}
		}
	}
	return nil
}
