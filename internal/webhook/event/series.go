package event

// series walks the events of a request or a file: objects and arrays of objects, one after another.
type series struct {
	text []byte
	// offset is where the unread text starts.
	offset int
	place  place
}

type place uint8

const (
	outsideArray place = iota
	afterBracket
	afterElement
	afterComma
)

// next scans the next event into d, or reports that the text has ended. After a truncated error, or the end,
// it can be called again with more text.
func (r *series) next(d *document) (found bool, err *Error) {
	s := scanner{text: r.text}
	for {
		r.offset = s.filler(r.offset)
		switch c := s.peek(r.offset); {
		case r.place == outsideArray && r.offset == len(r.text):
			return false, nil
		case r.place == outsideArray && c == ',':
			return false, invalidAt(r.offset, "invalid JSON: a comma between events; put them in [ ], or one a line without commas")
		case r.place == outsideArray && c == '[':
			r.place = afterBracket
		case (r.place == afterBracket || r.place == afterElement) && c == ']':
			r.place = outsideArray
		case r.place == afterElement && c == ',':
			r.place = afterComma
		case r.place == afterElement:
			return false, s.unexpected(r.offset, "',' or ']'")
		default:
			if err := d.scan(r.text, r.offset); err != nil {
				return false, err
			}
			if r.offset = d.end; r.place != outsideArray {
				r.place = afterElement
			}
			return true, nil
		}
		r.offset++
	}
}
