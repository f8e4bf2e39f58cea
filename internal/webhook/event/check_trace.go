package event

import "strings"

// maxTracestateSize is what W3C Trace Context asks every system to pass on.
const maxTracestateSize = 512

// trace returns the trace context in the message's own headers.
func (m *message) trace() (parent, state string) {
	if parent = plainText(m.header("Traceparent")); parent == "" {
		return "", ""
	}
	if m.isRequest {
		return parent, strings.Join(m.requestHeaders.Values("Tracestate"), ",")
	}
	return parent, plainText(m.header("tracestate"))
}

// addTrace gives the message's trace context to the events that have none of their own.
func (m *message) addTrace(events []Event) []Event {
	if parent, state := m.trace(); parent != "" {
		for i := range events {
			events[i].setTrace(parent, state)
		}
	}
	return events
}

// setTrace keeps the first valid trace context it is given. An invalid one is dropped rather than refused,
// because tracing must not cost an event.
func (e *Event) setTrace(parent, state string) {
	if parent = strings.TrimSpace(parent); e.Traceparent != "" || !validTraceparent(parent) {
		return
	}
	e.Traceparent, e.Tracestate = parent, cleanTracestate(state)
}

// validTraceparent takes the four fields of version 00, under any version but the forbidden ff.
func validTraceparent(s string) bool {
	const layout = "00-00000000000000000000000000000000-0000000000000000-00"
	if len(s) != len(layout) {
		return false
	}
	for i := range len(s) {
		isHex := isDigit(s[i]) || 'a' <= s[i] && s[i] <= 'f'
		if layout[i] == '-' && s[i] != '-' || layout[i] == '0' && !isHex {
			return false
		}
	}
	return s[:2] != "ff" && s[3:35] != layout[3:35] && s[36:52] != layout[36:52]
}

// cleanTracestate returns what can go in a request's header: printable ASCII, cut after a whole entry.
func cleanTracestate(s string) string {
	if strings.ContainsFunc(s, func(r rune) bool { return (r < ' ' || r > '~') && r != '\t' }) {
		return ""
	}
	if len(s) > maxTracestateSize {
		s = s[:max(0, strings.LastIndexByte(s[:maxTracestateSize+1], ','))]
	}
	return strings.TrimSpace(s)
}
