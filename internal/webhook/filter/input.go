package filter

import (
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"

	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/expression"
)

// Input is one event as filters see it. Its data is decoded at most once, as far as filters read it.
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
			a.data = expression.FromJSON(string(a.event.Data))
		}
		return a.data, true
	default:
		return nil, false
	}
}
