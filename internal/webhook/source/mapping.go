package source

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/expression"
)

// ErrSkipped is returned for a record of which the mapping's "when" is false.
var ErrSkipped = errors.New(`"when" is false`)

// FieldError says which field of a mapping does not compile, or failed on a record.
type FieldError struct {
	Field string
	Err   error
}

func (e *FieldError) Error() string { return e.Err.Error() }

func (e *FieldError) Unwrap() error { return e.Err }

var language = expression.NewLanguage("value, key, headers and topic, and a text goes in quotes, as in 'order.paid'",
	cel.Variable("value", cel.DynType), cel.Variable("key", cel.DynType),
	cel.Variable("headers", cel.MapType(cel.StringType, cel.StringType)), cel.Variable("topic", cel.StringType),
	expression.JSONFunction(event.CheckData))

// Mapping is a compiled Spec. It is safe for concurrent use.
type Mapping struct {
	format Format
	// The optional ones are nil when left out.
	when, tenant, eventType, data, id, key, time *field
	writer                                       *expression.Writer
	// readsKey spares the others a key that they have no use for, and may not be able to decode.
	readsKey bool
}

// Compile checks a mapping. Its error is a *FieldError.
func Compile(s Spec) (*Mapping, error) {
	m := &Mapping{format: cmp.Or(s.Format, Auto)}
	if m.format != Auto && m.format != JSON && m.format != Avro && m.format != Protobuf {
		return nil, &FieldError{"format", errors.New("format must be auto, json, avro or protobuf")}
	}
	name := []*cel.Type{cel.StringType, cel.IntType, cel.UintType}
	for _, f := range []struct {
		into       **field
		name, text string
		// example is set for a required field.
		example string
		gives   string
		types   []*cel.Type
	}{
		{&m.when, "when", s.When, "", "a boolean", []*cel.Type{cel.BoolType}},
		{&m.tenant, "tenant", s.Tenant, "value.account_id", aName, name},
		{&m.eventType, "type", s.Type, "'order.' + value.kind", aName, name},
		{&m.data, "data", s.Data, "value.order, or value for the whole record", "", nil},
		{&m.id, "id", s.ID, "", aName, name},
		{&m.key, "key", s.Key, "", "", nil},
		{&m.time, "time", s.Time, "", aTime, append(name, cel.DoubleType, cel.TimestampType)},
	} {
		if strings.TrimSpace(f.text) == "" {
			if f.example != "" {
				return nil, &FieldError{f.name, fmt.Errorf("%s is required: give an expression such as %s", f.name, f.example)}
			}
			continue
		}
		compiled, err := m.compile(f.name, f.text)
		if err == nil && f.types != nil && !compiled.mayGive(f.types) {
			err = fmt.Errorf("%s must give %s, but gives %s", f.name, f.gives, compiled.program.Type)
		}
		if err != nil {
			return nil, &FieldError{f.name, err}
		}
		*f.into = compiled
	}
	return m, m.checkConstants()
}

func (m *Mapping) compile(name, text string) (f *field, err error) {
	f = &field{name: name, text: text}
	f.program, err = language.Compile(name, text, func(tree *ast.AST) {
		ast.PostOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) { m.readsKey = m.readsKey || e.AsIdent() == "key" }))
		f.constant, f.shortcut = tree.Expr().Kind() == ast.LiteralKind, shortcutOf(tree.Expr(), name == "data")
		if name == "data" {
			m.writer = expression.NewWriter(tree)
		}
	})
	return f, err
}

// checkConstants refuses at once a tenant or a type that would make a dead letter of every record.
func (m *Mapping) checkConstants() (err error) {
	if m.tenant.constant {
		_, err = m.tenant.asName(nil, event.ValidateTenant)
	}
	if m.eventType.constant && err == nil {
		_, err = m.eventType.asName(nil, event.ValidateType)
	}
	if m.id != nil && m.id.constant && err == nil {
		err = &FieldError{"id", errors.New("id is the same for every record, so all but the first would be dropped as repeats")}
	}
	return err
}

// Apply makes the event of a record. The error is event.ErrTombstone or ErrSkipped for a record to pass over, and
// holds ErrWait for one to try again. Any other makes a dead letter.
func (m *Mapping) Apply(d Reader, r *Record) (e event.Event, err error) {
	in := &input{reader: d, record: r}
	if err := in.decode(m.format, m.readsKey); err != nil {
		return e, err
	}
	if m.when != nil {
		if err := m.when.holds(in); err != nil {
			return e, err
		}
	}
	if e.Tenant, err = m.tenant.asName(in, event.ValidateTenant); err != nil {
		return e, err
	}
	if e.Type, err = m.eventType.asName(in, event.ValidateType); err != nil {
		return e, err
	}
	if e.Data, err = m.data.asData(in, m.writer); err != nil {
		return e, err
	}
	if e.ID, err = m.id.asOptional(in, event.ValidateID); err != nil {
		return e, err
	}
	if e.Key, err = m.key.asKey(in, m.writer); err != nil {
		return e, err
	}
	e.TraceFrom(r.Headers)
	e.Time, err = m.time.asTime(in)
	return e, err
}

// input is one record as expressions see it.
type input struct {
	reader              Reader
	record              *Record
	value, key, headers ref.Val
	// json is the text of value.
	json []byte
}

func (in *input) decode(format Format, withKey bool) error {
	json, wrapped, err := in.reader.Value(in.record, format)
	if errors.Is(err, event.ErrTombstone) {
		return err
	}
	if err != nil {
		return fmt.Errorf("the record's value: %w", err)
	}
	if in.json, in.value = json, expression.FromJSON(string(json)); wrapped {
		// Someone who has looked at the raw record writes value.payload.op for value.op.
		in.value = expression.WithAlias(in.value, "payload")
	}
	if withKey {
		if json, err = in.reader.Key(in.record); err != nil {
			return fmt.Errorf("the record's key: %w", err)
		}
		in.key = expression.FromJSON(string(json))
	}
	return nil
}

func (*input) Parent() cel.Activation { return nil }

func (in *input) ResolveName(name string) (any, bool) {
	value := in.variable(name)
	return value, value != nil
}

func (in *input) variable(name string) ref.Val {
	switch name {
	case "value":
		return in.value
	case "key":
		return in.key
	case "headers":
		if in.headers == nil {
			in.headers = expression.FromJSON(string(in.reader.Headers(in.record)))
		}
		return in.headers
	case "topic":
		return types.String(in.record.Topic)
	default:
		return nil
	}
}
