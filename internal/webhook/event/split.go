package event

// Step 3: split the text into its top-level values.

// splitter walks the events of a text: objects and arrays of objects, one after another. Only scanning a value shows
// where it ends, so the splitter finds each start and has the value scanned from there.
type splitter struct {
	text []byte
	// single means that the text is exactly one value, even if that is an array.
	single bool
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

// scanNext scans the next event into d, or reports that the text has ended. After a truncated error, or the end,
// it can be called again with more text.
func (r *splitter) scanNext(d *document) (found bool, err *Error) {
	if r.single && r.offset == 0 {
		err := d.scanOnly(r.text)
		r.offset = len(r.text)
		return err == nil, err
	}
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
