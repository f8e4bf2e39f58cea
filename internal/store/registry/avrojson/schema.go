// Package avrojson turns Avro into the JSON that a person would write.
//
// A library parses and checks the schema. The data is transcoded here in one pass, because decoding it to Go values
// first loses the order of fields and a union's branch, which says whether a long is a timestamp.
package avrojson

import (
	"fmt"
	"slices"
	"strings"

	"github.com/twmb/avro"

	"github.com/hookflume/hookflume/internal/webhook/jsontext"
)

// Schema is safe for concurrent use.
type Schema struct{ root step }

// step reads one value and writes its JSON.
type step func(*transcoder)

// Compile takes a schema, and those that it refers to, each after its own references.
func Compile(text string, references []string) (*Schema, error) {
	var cache avro.SchemaCache
	c := compiler{named: map[string]*step{}}
	var root step
	for _, text := range append(slices.Clip(references), text) {
		// Some writers allow more in a name than the specification does.
		parsed, err := cache.Parse(text, avro.WithLaxNames(nil))
		if err != nil {
			return nil, err
		}
		if root = c.compile(parsed.Root(), ""); c.err != nil {
			return nil, c.err
		}
	}
	return &Schema{root}, nil
}

type compiler struct {
	// named has records, enums and fixed types by full name. A record's step is set only after its fields have theirs.
	named map[string]*step
	err   error
}

func fullName(namespace, name string) string {
	if namespace == "" || strings.Contains(name, ".") {
		return strings.TrimPrefix(name, ".")
	}
	return namespace + "." + name
}

var primitives = map[string]step{
	"null": (*transcoder).null, "boolean": (*transcoder).boolean, "int": (*transcoder).integer, "long": (*transcoder).integer,
	"float": (*transcoder).float, "double": (*transcoder).double, "string": (*transcoder).string, "bytes": (*transcoder).bytes,
}

func (c *compiler) compile(n *avro.SchemaNode, namespace string) step {
	switch n.Type {
	case "record", "error", "enum", "fixed":
		name, defined := fullName(n.Namespace, n.Name), new(step)
		c.named[name] = defined
		*defined = c.define(n, name[:max(0, strings.LastIndexByte(name, '.'))])
		return *defined
	case "array":
		item := c.compile(n.Items, namespace)
		return func(t *transcoder) { t.array(item) }
	case "map":
		value := c.compile(n.Values, namespace)
		return func(t *transcoder) { t.mapOf(value) }
	case "union":
		branches := make([]step, len(n.Branches))
		for i := range n.Branches {
			branches[i] = c.compile(&n.Branches[i], namespace)
		}
		return func(t *transcoder) { t.union(branches) }
	}
	if plain, ok := primitives[n.Type]; ok {
		return logical(n, plain)
	}
	for _, name := range []string{fullName(namespace, n.Type), n.Type} {
		if defined := c.named[name]; defined != nil {
			return func(t *transcoder) { (*defined)(t) }
		}
	}
	c.err = fmt.Errorf("the type %q is not defined", n.Type)
	return nil
}

func (c *compiler) define(n *avro.SchemaNode, namespace string) step {
	switch n.Type {
	case "enum":
		symbols := make([]step, len(n.Symbols))
		for i, symbol := range n.Symbols {
			quoted := jsontext.AppendString(nil, symbol)
			symbols[i] = func(t *transcoder) { t.out = append(t.out, quoted...) }
		}
		return func(t *transcoder) { t.union(symbols) }
	case "fixed":
		size := int64(n.Size)
		return logical(n, func(t *transcoder) { t.out = jsontext.AppendBytes(t.out, t.take(size)) })
	}
	fields := make([]field, len(n.Fields))
	for i := range n.Fields {
		f := &n.Fields[i]
		fields[i] = field{f.Name, append(jsontext.AppendString(nil, f.Name), ':'), c.compile(&f.Type, namespace)}
	}
	return func(t *transcoder) { t.record(fields) }
}
