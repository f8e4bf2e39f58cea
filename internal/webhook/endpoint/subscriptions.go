package endpoint

import "strings"

// Subscriptions lists what an endpoint wants. An entry is an event type, a prefix followed by *, or * alone.
type Subscriptions []string

// Match reports whether any entry covers the event type.
func (s Subscriptions) Match(eventType string) bool {
	for _, entry := range s {
		prefix, wildcard := strings.CutSuffix(entry, "*")
		if entry == eventType || wildcard && strings.HasPrefix(eventType, prefix) {
			return true
		}
	}
	return false
}
