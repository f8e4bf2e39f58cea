package manage

import (
	"slices"
	"strings"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/event"
)

const maxSubscriptions = 1000

// subscriptions checks what an endpoint asks for against the catalogue; nil asks for the defaults. What it has
// already stays allowed, so that removing a type from the catalogue does not block other changes to the list.
func subscriptions(asked []string, catalogue []EventType, has endpoint.Subscriptions) (endpoint.Subscriptions, error) {
	switch {
	case asked == nil:
		return defaultSubscriptions(catalogue)
	case len(asked) == 0:
		return nil, Invalid("events", `events must not be empty: name an event type, a prefix such as "upload.*", or "*"`)
	case len(asked) > maxSubscriptions:
		return nil, Invalid("events", `events must have at most %d entries; a prefix such as "upload.*" covers many types`, maxSubscriptions)
	}
	for _, entry := range asked {
		name, wildcard := strings.CutSuffix(entry, "*")
		switch {
		case entry == "*":
		case event.ValidateType(name) != nil:
			return nil, Invalid("events", "%.40q is not 1 to 128 printable ASCII characters without a space, with * only at the end", entry)
		case !wildcard && len(catalogue) > 0 && !slices.ContainsFunc(catalogue, named(name)) && !slices.Contains(has, name):
			return nil, Invalid("events", "%q is not in the catalogue of event types", name)
		}
	}
	return distinct(asked), nil
}

func defaultSubscriptions(catalogue []EventType) (endpoint.Subscriptions, error) {
	if len(catalogue) == 0 {
		return endpoint.Subscriptions{"*"}, nil
	}
	var defaults endpoint.Subscriptions
	for _, t := range catalogue {
		if t.Default {
			defaults = append(defaults, t.Name)
		}
	}
	if defaults == nil {
		return nil, Invalid("events", "events is required, because no type in the catalogue is marked default")
	}
	return defaults, nil
}

// distinct drops repeats and keeps the order.
func distinct(texts []string) []string {
	var kept []string
	for _, text := range texts {
		if !slices.Contains(kept, text) {
			kept = append(kept, text)
		}
	}
	return kept
}
