package event

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"unicode/utf8"
)

// scanner checks JSON syntax, UTF-8 and depth in one pass without allocating. Every event goes through it twice,
// and no library does all three at once. FuzzScanner holds it to encoding/json's verdicts.
//
// Each method takes the offset where its piece starts and returns the offset after it.
type scanner struct {
	text []byte
	// deepest is the deepest nesting seen so far.
	deepest int
}

// value scans any JSON value that lies inside depth arrays and objects.
func (s *scanner) value(i, depth int) (int, *Error) {
	switch c := s.peek(i); {
	case c == '"':
		return s.string(i)
	case c == '{':
		return s.container(i, depth+1, '}')
	case c == '[':
		return s.container(i, depth+1, ']')
	case c == '-' || isDigit(c):
		return s.number(i)
	case c == 't':
		return s.literal(i, "true")
	case c == 'f':
		return s.literal(i, "false")
	case c == 'n':
		return s.literal(i, "null")
	default:
		return 0, s.unexpected(i, "a value")
	}
}

func (s *scanner) container(i, depth int, closer byte) (int, *Error) {
	if depth > s.deepest {
		if s.deepest = depth; depth > MaxDepth {
			return 0, tooDeep(i)
		}
	}
	if i = s.space(i + 1); s.peek(i) == closer {
		return i + 1, nil
	}
	for {
		var err *Error
		if closer == '}' {
			if _, i, err = s.name(i); err != nil {
				return 0, err
			}
		}
		if i, err = s.value(i, depth); err != nil {
			return 0, err
		}
		switch i = s.space(i); s.peek(i) {
		case ',':
			i = s.space(i + 1)
		case closer:
			return i + 1, nil
		default:
			return 0, s.unexpected(i, "',' or '"+string(closer)+"'")
		}
	}
}

// name scans a member's name and its colon. It returns the end of the name and the start of the value.
func (s *scanner) name(i int) (nameEnd, valueStart int, err *Error) {
	if s.peek(i) != '"' {
		return 0, 0, s.unexpected(i, "a name in double quotes")
	}
	if nameEnd, err = s.string(i); err != nil {
		return 0, 0, err
	}
	if i = s.space(nameEnd); s.peek(i) != ':' {
		return 0, 0, s.unexpected(i, "':'")
	}
	return nameEnd, s.space(i + 1), nil
}

func (s *scanner) string(i int) (int, *Error) {
	text := s.text
	for i++; ; {
		for i+8 <= len(text) {
			if marks := markSpecial(binary.LittleEndian.Uint64(text[i:])); marks != 0 {
				i += bits.TrailingZeros64(marks) / 8
				break
			}
			i += 8
		}
		if i >= len(text) {
			return 0, s.unexpected(i, "the string's closing quote")
		}
		switch c := text[i]; {
		case c == '"':
			return i + 1, nil
		case c == '\\':
			var err *Error
			if i, err = s.escape(i); err != nil {
				return 0, err
			}
		case c < ' ':
			return 0, invalidAt(i, "invalid JSON: a string holds an unescaped %q, or lacks its closing quote", c)
		case c < utf8.RuneSelf:
			i++
		default:
			_, size := utf8.DecodeRune(text[i:])
			if size == 1 {
				return 0, s.unexpected(i, "a character")
			}
			i += size
		}
	}
}

// markSpecial looks at eight bytes of a string at once. The lowest set bit of the result is in the first byte
// that is a quote, a backslash, a control character or not ASCII; borrows may set bits above it.
func markSpecial(word uint64) uint64 {
	const ones, highBits = 0x0101010101010101, 0x8080808080808080
	quote, backslash, control := (word^ones*'"')-ones, (word^ones*'\\')-ones, word-ones*' '
	return (quote | backslash | control | word) & highBits
}

func (s *scanner) escape(i int) (int, *Error) {
	switch s.peek(i + 1) {
	case '"', '\\', '/', 'b', 'f', 'n', 'r', 't':
		return i + 2, nil
	case 'u':
		for j := i + 2; j < i+6; j++ {
			if c := s.peek(j); !isDigit(c) && (c|0x20 < 'a' || c|0x20 > 'f') {
				return 0, s.unexpected(j, `four hex digits after \u`)
			}
		}
		return i + 6, nil
	default:
		return 0, s.unexpected(i+1, `an escape such as \n or \\`)
	}
}

func (s *scanner) number(i int) (int, *Error) {
	var err *Error
	if s.peek(i) == '-' {
		i++
	}
	if s.peek(i) == '0' {
		i++
	} else if i, err = s.digits(i); err != nil {
		return 0, err
	}
	if s.peek(i) == '.' {
		if i, err = s.digits(i + 1); err != nil {
			return 0, err
		}
	}
	if s.peek(i)|0x20 != 'e' {
		return i, nil
	}
	if i++; s.peek(i) == '+' || s.peek(i) == '-' {
		i++
	}
	return s.digits(i)
}

func (s *scanner) digits(i int) (int, *Error) {
	if !isDigit(s.peek(i)) {
		return 0, s.unexpected(i, "a digit")
	}
	for isDigit(s.peek(i)) {
		i++
	}
	return i, nil
}

func (s *scanner) literal(i int, word string) (int, *Error) {
	for j := range len(word) {
		if s.peek(i+j) != word[j] {
			return 0, s.unexpected(i+j, "the rest of "+word)
		}
	}
	return i + len(word), nil
}

func (s *scanner) space(i int) int {
	for i < len(s.text) && s.text[i] <= ' ' && isSpace(s.text[i]) {
		i++
	}
	return i
}

// filler skips what programs leave around top-level values: white space, the byte-order marks of joined files,
// the record separators of RFC 7464, the end-of-file mark of DOS and the terminator of a C string.
func (s *scanner) filler(i int) int {
	for ; i < len(s.text); i++ {
		switch c := s.text[i]; {
		case isSpace(c), c == 0x1e, c == 0x1a, c == 0:
		case c == utf8BOM[0] && s.peek(i+1) == utf8BOM[1] && s.peek(i+2) == utf8BOM[2]:
			i += 2
		default:
			return i
		}
	}
	return i
}

// peek returns the byte at i, or past the end 0, which is valid nowhere in JSON.
func (s *scanner) peek(i int) byte {
	if uint(i) < uint(len(s.text)) {
		return s.text[i]
	}
	return 0
}

func (s *scanner) unexpected(i int, want string) *Error {
	if i >= len(s.text) {
		end := len(s.text)
		for end > 0 && isSpace(s.text[end-1]) {
			end--
		}
		err := invalidAt(end, "invalid JSON: the text ends where %s should be", want)
		err.truncated = true
		return err
	}
	r, size := utf8.DecodeRune(s.text[i:])
	if r == utf8.RuneError && size == 1 {
		err := invalidAt(i, "byte 0x%02X is not valid UTF-8; save or send the text as UTF-8", s.text[i])
		err.misencoded, err.truncated = true, !utf8.FullRune(s.text[i:])
		return err
	}
	return invalidAt(i, "invalid JSON: found %q where %s should be%s", r, want, s.hint(i, r))
}

// hint names the habit from another language that most often puts r at offset i.
func (s *scanner) hint(i int, r rune) string {
	switch r {
	case '}', ']':
		if bytes.HasSuffix(bytes.TrimSpace(s.text[:i]), []byte{','}) {
			return " (JSON has no trailing comma)"
		}
	case '/', '#':
		return " (JSON has no comments)"
	case '\'', '“', '”':
		return " (JSON's strings take plain double quotes)"
	case 'N', 'I':
		return " (JSON has no NaN, Infinity or None; write null)"
	}
	return ""
}

func tooDeep(offset int) *Error {
	return invalidAt(offset, "the nesting is too deep: the limit is a depth of %d", MaxDepth)
}

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\r' || c == '\t' }

func isDigit(c byte) bool { return c-'0' <= 9 }
