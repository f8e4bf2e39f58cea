package event

import (
	"bytes"
	"encoding/json"
)

// Step 4: scan one value, and note where its known members are.

// member is a top-level name that has a meaning in some form of event.
type member uint8

const (
	memberTenant member = iota
	memberType
	memberData
	memberID
	memberTime
	memberKey
	memberTraceparent
	memberTracestate
	memberSpecVersion

	// These mean something in a CloudEvent only.
	memberPartitionKey
	memberDataBase64
	memberDataContentType

	// These mean something in Kafka Connect's wrapper only.
	memberSchema
	memberPayload

	memberCount
)

var memberNames = [memberCount]string{
	"tenant", "type", "data", "id", "time", "key", "traceparent", "tracestate", "specversion",
	"partitionkey", "data_base64", "datacontenttype", "schema", "payload",
}

func (m member) String() string { return memberNames[m] }

type span struct{ start, end int }

// document is one syntactically valid JSON value and, if it is an object, where its known members are.
// It judges nothing else, because the same value may yet turn out to be a bare payload.
type document struct {
	text []byte
	span
	depth int
	// unquoted is set when text is the content of a string in the input, and not the input itself.
	unquoted bool
	// size counts all the members, known or not.
	size    int
	members [memberCount]span
	// repeats holds the offset of each member's second appearance, or 0.
	repeats [memberCount]int
	// miscased holds names that would be a required member's in lower case.
	miscased [memberData + 1][]byte
}

// scan reads the value that starts at text[start].
func (d *document) scan(text []byte, start int) *Error {
	*d = document{text: text, span: span{start: start}}
	s := scanner{text: text}
	var err *Error
	if s.peek(start) == '{' {
		d.end, err = d.scanMembers(&s, start)
		d.depth = s.deepest + 1
	} else {
		d.end, err = s.value(start, 0)
		d.depth = s.deepest
	}
	return err
}

// scanOnly reads a text that must hold exactly one value.
func (d *document) scanOnly(text []byte) *Error {
	s := scanner{text: text}
	start := s.filler(0)
	if start == len(text) {
		return refuse(Invalid, "the event is empty: expected JSON")
	}
	if err := d.scan(text, start); err != nil {
		return err
	}
	if rest := s.filler(d.end); rest < len(text) {
		return invalidAt(rest, "invalid JSON: more text follows the value; a record or a bare payload holds exactly one")
	}
	return nil
}

func (d *document) scanMembers(s *scanner, i int) (int, *Error) {
	if i = s.space(i + 1); s.peek(i) == '}' {
		return i + 1, nil
	}
	for {
		nameEnd, start, err := s.name(i)
		if err != nil {
			return 0, err
		}
		end, err := s.value(start, 0)
		if err != nil {
			return 0, err
		}
		d.note(unquote(d.text[i:nameEnd]), i, span{start, end})
		switch i = s.space(end); s.peek(i) {
		case ',':
			i = s.space(i + 1)
		case '}':
			return i + 1, nil
		default:
			return 0, s.unexpected(i, "',' or '}'")
		}
	}
}

func (d *document) note(name []byte, offset int, value span) {
	d.size++
	for m := range memberCount {
		if string(name) != memberNames[m] {
			continue
		}
		if !d.has(m) {
			d.members[m] = value
		} else if d.repeats[m] == 0 {
			d.repeats[m] = offset
		}
		return
	}
	for m := range memberData + 1 {
		if bytes.EqualFold(name, []byte(memberNames[m])) {
			d.miscased[m] = name
		}
	}
}

func (d *document) has(m member) bool { return d.members[m].end != 0 }

// get returns a member's JSON text, or nil if it is absent or null.
func (d *document) get(m member) []byte {
	if raw := d.slice(d.members[m]); len(raw) > 0 && raw[0] != 'n' {
		return raw
	}
	return nil
}

// getString returns a member that is a string, or "" for any other.
func (d *document) getString(m member) string {
	if raw := d.get(m); raw != nil && raw[0] == '"' {
		return string(unquote(raw))
	}
	return ""
}

func (d *document) bytes() []byte { return d.slice(d.span) }

// slice leaves no spare capacity, so that appending to an event's data cannot overwrite the next event.
func (d *document) slice(s span) []byte { return d.text[s.start:s.end:s.end] }

// unquote returns the content of a valid JSON string.
func unquote(quoted []byte) []byte {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	var s string
	_ = json.Unmarshal(quoted, &s) // The scanner has checked it.
	return []byte(s)
}

// describe names the type of a valid JSON value.
func describe(raw []byte) string {
	switch raw[0] {
	case '{':
		return "an object"
	case '[':
		return "an array"
	case '"':
		return "a string"
	case 't', 'f':
		return "a boolean"
	case 'n':
		return "null"
	default:
		return "a number"
	}
}
