package profile

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"strconv"
	"time"
)

// bodyLayout is the JSON around an event's data. Bodies are appended by hand because an encoder would compact and
// escape the data, whose bytes must arrive unchanged.
type bodyLayout string

const (
	defaultBody  bodyLayout = "default"
	splitBody    bodyLayout = "split"
	standardBody bodyLayout = "standard"
	inlineBody   bodyLayout = "inline"
	rawBody      bodyLayout = "raw"
)

// envelopeSize is room for the member names, punctuation and time of any layout.
const envelopeSize = 96

var envelopeEnd = []byte("}")

// bodyOf gives every layout but inlineBody, which needs the secret. The first part is appended to b.
func (p *Profile) bodyOf(b []byte, m *Message) Body {
	if m.Body != nil {
		return Body{b, m.Body}
	}
	switch p.body {
	case rawBody:
		return Body{b, m.Data}
	case splitBody:
		b = appendString(append(b, `{"event":`...), m.EventType)
		b = appendTime(append(b, `,"timestamp":`...), m.EventTime)
	case standardBody:
		b = appendString(append(b, `{"type":`...), m.EventType)
		b = appendTime(append(b, `,"timestamp":`...), m.EventTime)
	default:
		b = appendString(append(b, `{"id":`...), m.EventID)
		b = appendString(append(b, `,"type":`...), m.EventType)
		b = appendTime(append(b, `,"created_at":`...), m.EventTime)
	}
	return Body{append(b, `,"data":`...), m.Data, envelopeEnd}
}

func signedInlineBody(m *Message, k *key, now time.Time) []byte {
	data := inlineData(m)
	timestamp := strconv.AppendInt(make([]byte, 0, 20), now.UnixMicro(), 10)

	b := make([]byte, 0, 2*envelopeSize+len(data)+bytes.Count(data, []byte{'"'}))
	b = k.appendSignature(append(b, `{"signature":"`...), timestamp, &Body{data}, hex.AppendEncode)
	b = append(append(b, `","timestamp":`...), timestamp...)
	b = appendString(append(b, `,"data":`...), data)
	return append(b, '}')
}

// inlineData returns the object that the inline layout sends as a string.
func inlineData(m *Message) []byte {
	b := make([]byte, 0, envelopeSize+len(m.EventID)+len(m.EventType)+len(m.Data))
	b = appendString(append(b, `{"id":`...), m.EventID)
	b = appendString(append(b, `,"event":`...), m.EventType)
	b = appendTime(append(b, `,"date":`...), m.EventTime)

	members, isObject := objectMembers(m.Data)
	switch {
	case !isObject || hasInlineName(members):
		b = append(append(b, `,"data":`...), m.Data...)
	case len(bytes.TrimSpace(members)) > 0:
		b = append(append(b, ','), members...)
	}
	return append(b, '}')
}

// objectMembers returns the text between the braces of a JSON object.
func objectMembers(value []byte) (members []byte, isObject bool) {
	value = bytes.TrimSpace(value)
	if len(value) < 2 || value[0] != '{' {
		return nil, false
	}
	return value[1 : len(value)-1], true
}

// hasInlineName reports whether one of an object's own members has a name that the inline layout uses itself.
func hasInlineName(members []byte) bool {
	depth, atName := 0, true
	for i := 0; i < len(members); i++ {
		switch members[i] {
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		case ',':
			atName = depth == 0
		case '"':
			start := i
			for i++; i < len(members) && members[i] != '"'; i++ {
				if members[i] == '\\' {
					i++
				}
			}
			if atName && i < len(members) && isInlineName(members[start:i+1]) {
				return true
			}
			atName = false
		}
	}
	return false
}

func isInlineName(quoted []byte) bool {
	name := quoted[1 : len(quoted)-1]
	if bytes.IndexByte(name, '\\') >= 0 {
		// The receiver's parser reads "\u0069d" as "id".
		var unescaped string
		if json.Unmarshal(quoted, &unescaped) != nil {
			return false
		}
		name = []byte(unescaped)
	}
	return string(name) == "id" || string(name) == "event" || string(name) == "date"
}

// appendString appends s as a JSON string, escaping only what JSON requires.
func appendString[S string | []byte](b []byte, s S) []byte {
	const digits = "0123456789abcdef"
	b = append(b, '"')
	start := 0
	for i := range len(s) {
		c := s[i]
		if c >= ' ' && c != '"' && c != '\\' {
			continue
		}
		b = append(b, s[start:i]...)
		start = i + 1
		if c < ' ' {
			b = append(b, '\\', 'u', '0', '0', digits[c>>4], digits[c&0xf])
		} else {
			b = append(b, '\\', c)
		}
	}
	return append(append(b, s[start:]...), '"')
}

func appendTime(b []byte, t time.Time) []byte {
	return append(t.UTC().AppendFormat(append(b, '"'), time.RFC3339Nano), '"')
}
