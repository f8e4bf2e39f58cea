package source

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/expression"
)

const (
	aName = "a string or an integer"
	aTime = "a timestamp, a string or a number"
)

// field is one compiled expression of a mapping. Its methods give the result as some part of an event.
type field struct {
	name, text string
	program    *expression.Program
	// shortcut is nil unless the expression is simple enough to have one.
	shortcut shortcut
	// constant is set if the expression is a literal.
	constant bool
}

func (f *field) mayGive(wanted []*cel.Type) bool {
	return f.program.MayGive(wanted...) || f.program.Type.TypeName() == types.OptionalType.TypeName()
}

// eval gives null for an optional value that is absent.
func (f *field) eval(in *input) (ref.Val, error) {
	if f.shortcut != nil {
		if result := f.shortcut(in); result != nil {
			return result, nil
		}
	}
	result, err := f.program.Eval(in)
	if err != nil {
		if strings.Contains(err.Error(), "no such overload") {
			err = fmt.Errorf("%w; an operand is null or of another type, and string(x) makes a string of a number", err)
		}
		return nil, f.failed(err)
	}
	if optional, ok := result.(*types.Optional); ok {
		if result = types.NullValue; optional.HasValue() {
			result = optional.GetValue()
		}
	}
	return result, nil
}

// failed returns nil for nil.
func (f *field) failed(err error) error {
	if err == nil {
		return nil
	}
	return &FieldError{f.name, fmt.Errorf("%s (%.100s): %.300w", f.name, strings.Join(strings.Fields(f.text), " "), err)}
}

func (f *field) mistyped(wanted string, got ref.Val) error {
	return f.failed(fmt.Errorf("it must give %s, but gave %s", wanted, strings.TrimSuffix(got.Type().TypeName(), "_type")))
}

func (f *field) holds(in *input) error {
	result, err := f.eval(in)
	switch {
	case err != nil || result == types.True:
		return err
	case result == types.False:
		return ErrSkipped
	default:
		return f.mistyped("a boolean", result)
	}
}

// nameOf takes a double only while it is whole and cannot have been rounded.
func nameOf(v ref.Val) (string, bool) {
	switch v := v.(type) {
	case types.String:
		return string(v), true
	case types.Int:
		return strconv.FormatInt(int64(v), 10), true
	case types.Uint:
		return strconv.FormatUint(uint64(v), 10), true
	case types.Double:
		return strconv.FormatInt(int64(v), 10), math.Abs(float64(v)) < 1<<53 && float64(v) == math.Trunc(float64(v))
	default:
		return "", false
	}
}

func (f *field) asName(in *input, validate func(string) error) (string, error) {
	result, err := f.eval(in)
	if err != nil {
		return "", err
	}
	return f.checkName(result, validate)
}

func (f *field) checkName(result ref.Val, validate func(string) error) (string, error) {
	name, ok := nameOf(result)
	if !ok {
		return "", f.mistyped(aName, result)
	}
	return name, f.failed(validate(name))
}

// evalOptional gives nil if the field was left out, or its result is null or an empty string.
func (f *field) evalOptional(in *input) (ref.Val, error) {
	if f == nil {
		return nil, nil
	}
	result, err := f.eval(in)
	switch v := result.(type) {
	case types.Null:
		result = nil
	case types.String:
		if v == "" {
			result = nil
		}
	}
	return result, err
}

func (f *field) asOptional(in *input, validate func(string) error) (string, error) {
	result, err := f.evalOptional(in)
	if result == nil {
		return "", err
	}
	return f.checkName(result, validate)
}

// asKey takes the JSON text of what is no name, such as a primary key of several columns.
func (f *field) asKey(in *input, w *expression.Writer) (string, error) {
	if f == nil {
		return keyText(in.record.Key), nil
	}
	result, err := f.evalOptional(in)
	if result == nil {
		return "", err
	}
	key, ok := nameOf(result)
	if !ok {
		json, err := w.Append(nil, result, event.MaxSize)
		if err != nil {
			return "", f.failed(err)
		}
		key = string(json)
	}
	return key, f.failed(event.ValidateKey(key))
}

func (f *field) asTime(in *input) (time.Time, error) {
	result, err := f.evalOptional(in)
	if result == nil {
		return time.Time{}, err
	}
	var text string
	switch v := result.(type) {
	case types.Timestamp:
		text = v.UTC().Format(time.RFC3339Nano)
	case types.Double:
		text = strconv.FormatFloat(float64(v), 'f', -1, 64)
	default:
		var ok bool
		if text, ok = nameOf(result); !ok {
			return time.Time{}, f.mistyped(aTime, result)
		}
	}
	t, err := event.ParseTime(text)
	return t, f.failed(err)
}

func (f *field) asData(in *input, w *expression.Writer) ([]byte, error) {
	if strings.TrimSpace(f.text) == "value" {
		return in.json, f.failed(event.CheckData(in.json))
	}
	result, err := f.eval(in)
	if err != nil {
		return nil, err
	}
	data, err := w.Append(nil, result, event.MaxSize)
	if err == nil {
		err = event.CheckData(data)
	}
	return data, f.failed(err)
}
