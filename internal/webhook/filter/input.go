package filter

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

// Input is one event as filters see it. Its data is decoded at most once, when a filter first reads it.
// It is not safe for concurrent use.
type Input struct {
	event *event.Event
	data  ref.Val
}

// NewInput prepares an event, which must not change while the Input is in use.
func NewInput(e *event.Event) *Input { return &Input{event: e} }

type activation struct{ *Input }

func (activation) Parent() cel.Activation { return nil }

func (a activation) ResolveName(name string) (any, bool) {
	switch strings.TrimPrefix(name, "event.") {
	case "tenant":
		return types.String(a.event.Tenant), true
	case "type", typeVariable:
		return types.String(a.event.Type), true
	case "id":
		return types.String(a.event.ID), true
	case "key":
		return types.String(a.event.Key), true
	case "time":
		return types.Timestamp{Time: a.event.Time}, true
	case "data":
		if a.data == nil {
			a.data = decode(a.event.Data)
		}
		return a.data, true
	default:
		return nil, false
	}
}

func decode(data []byte) ref.Val {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		return types.NewErr("the event's data is not JSON: %v", err)
	}
	return adapter{}.NativeToValue(value)
}

// adapter converts decoded JSON to CEL values as a filter reaches them.
type adapter struct{}

func (a adapter) NativeToValue(value any) ref.Val {
	switch v := value.(type) {
	case map[string]any:
		return types.NewStringInterfaceMap(a, v)
	case []any:
		return types.NewDynamicList(a, v)
	case json.Number:
		return number(string(v))
	default:
		return types.DefaultTypeAdapter.NativeToValue(value)
	}
}

// number keeps integers exact. One that fits neither of CEL's 64-bit types becomes the string of its digits,
// since as a double it would equal its neighbours.
func number(text string) ref.Val {
	if strings.ContainsAny(text, ".eE") {
		f, _ := strconv.ParseFloat(text, 64) // Out of range gives an infinity, which still compares correctly.
		return types.Double(f)
	}
	if i, err := strconv.ParseInt(text, 10, 64); err == nil {
		return types.Int(i)
	}
	if u, err := strconv.ParseUint(text, 10, 64); err == nil {
		return types.Uint(u)
	}
	return types.String(text)
}
