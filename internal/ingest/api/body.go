package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"reflect"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/danielgtaylor/huma/v2"

	"github.com/hookflume/hookflume/internal/ingest/manage"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

const (
	jsonType = "application/json"
	// maxBody bounds the body of every route but publishing.
	maxBody = 1 << 20
)

// readJSON returns a JSON object, or nothing. It refuses what the decoder would silently alter, or refuse without
// naming the field.
func readJSON(r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(io.LimitReader(r.Body, maxBody+1))
	if err != nil {
		return nil, unreadable()
	}
	if len(body) > maxBody {
		discardBody(r)
		return nil, &manage.Error{Status: http.StatusRequestEntityTooLarge, Code: manage.CodeTooLarge, Field: "body", Message: "body must be at most 1 MiB"}
	}
	body = bytes.TrimSpace(bytes.TrimPrefix(body, []byte("\ufeff")))
	if len(body) == 0 || string(body) == "null" {
		return nil, nil
	}
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(body, &fields); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, manage.Invalid("body", "body is not valid JSON: %v, at byte %d", syntax, syntax.Offset)
		}
		return nil, manage.Invalid("body", "body must be a JSON object")
	}
	for name, value := range fields {
		if !utf8.Valid(value) {
			return nil, manage.Invalid(shortened(name), "the value is not valid UTF-8")
		}
		if json.Unmarshal(value, new(any)) != nil {
			return nil, manage.Invalid(shortened(name), "a number is out of range")
		}
	}
	return body, nil
}

func unreadable() error {
	return manage.Invalid("body", "body was cut short or came too slowly; send it again")
}

// discardBody reads what is left of a refused body, within reason. Many clients read no answer before they have sent
// all of it, and would see only a broken connection.
func discardBody(r *http.Request) {
	_, _ = io.CopyN(io.Discard, r.Body, 4*event.MaxRequestSize) // the answer is the same however this ends
}

// unmarshalBody names the field where a value passes the schema and still does not fit, as 1e30 for an integer.
func unmarshalBody(body []byte, into any) error {
	err := json.Unmarshal(body, into)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		// Field begins with the Go names of any embedded structs.
		field := mismatch.Field[strings.LastIndex(mismatch.Field, ".")+1:]
		return manage.Invalid(field, "the value has the wrong type, is out of range, or is not a plain integer where one is needed")
	}
	return err
}

// clearable is a field that null sets to its zero value. The pointer is nil if the field was left out.
type clearable[T any] struct{ value *T }

func (c *clearable[T]) UnmarshalJSON(text []byte) error {
	c.value = new(T)
	return json.Unmarshal(text, c.value)
}

func (clearable[T]) Schema(registry huma.Registry) *huma.Schema {
	schema := registry.Schema(reflect.TypeFor[T](), true, "")
	if schema.Ref != "" {
		schema = new(*registry.SchemaFromRef(schema.Ref)) // a reference cannot be nullable
	}
	schema.Nullable = true
	return schema
}

// orEmpty stands in for an optional body that was not sent.
func orEmpty[T any](body *T) *T {
	if body == nil {
		return new(T)
	}
	return body
}

// orNull shows a zero value as null.
func orNull[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}

func timeOrNull(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return new(t.UTC())
}

// parseTime returns the zero time for an empty text.
func parseTime(field, text string) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	// In a query, the + of an offset that was not escaped arrives as a space.
	t, err := time.Parse(time.RFC3339, strings.Replace(text, " ", "+", 1))
	if err != nil {
		return t, manage.Invalid(field, "%s must be an RFC 3339 time such as 2026-01-05T10:00:00Z", field)
	}
	return t, nil
}
