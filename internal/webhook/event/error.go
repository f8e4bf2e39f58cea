package event

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"strconv"
)

// ErrTombstone is returned for a Kafka record without a value. It is to be skipped, not made a dead letter.
var ErrTombstone = errors.New("the record is a tombstone")

// Kind says why input was refused.
type Kind int

const (
	// Invalid input is malformed or breaks a field's rule.
	Invalid Kind = iota
	// Forbidden input names a tenant other than the caller's.
	Forbidden
	// TooLarge input is past MaxSize or MaxRequestSize.
	TooLarge
	// Unsupported input is in a format or content encoding that is not read.
	Unsupported
)

// Status returns the HTTP status that answers this kind.
func (k Kind) Status() int {
	switch k {
	case Forbidden:
		return http.StatusForbidden
	case TooLarge:
		return http.StatusRequestEntityTooLarge
	case Unsupported:
		return http.StatusUnsupportedMediaType
	default:
		return http.StatusBadRequest
	}
}

// Error is refused input. Its text is one short line of valid UTF-8, fit for a response or a dead letter.
type Error struct {
	Kind Kind
	// Index counts the events of a request or file from 1. It is 0 when the fault is not in one of a series.
	Index int
	// Line counts from 1. It is 0 when the fault is not in the text, as with a header.
	Line  int
	Cause string

	// offset is where in the text the fault lies, or noOffset. Lines are only counted once something has failed.
	offset int
	// truncated is set when more text could cure the fault.
	truncated bool
	// misencoded is set when the fault is a byte that is not UTF-8.
	misencoded bool
}

const noOffset = -1

func (e *Error) Error() string {
	switch {
	case e.Index > 0 && e.Line > 0:
		return fmt.Sprintf("event %d, line %d: %s", e.Index, e.Line, e.Cause)
	case e.Line > 0:
		return fmt.Sprintf("line %d: %s", e.Line, e.Cause)
	default:
		return e.Cause
	}
}

func refuse(kind Kind, format string, args ...any) *Error {
	return &Error{Kind: kind, Cause: fmt.Sprintf(format, args...), offset: noOffset}
}

func invalidAt(offset int, format string, args ...any) *Error {
	return refuse(Invalid, format, args...).at(offset)
}

func tooLarge(size int) *Error {
	return refuse(TooLarge, "the event is too large: %d bytes, and the limit is %d (512 KiB)", size, MaxSize)
}

func (e *Error) at(offset int) *Error {
	e.offset = offset
	return e
}

// locate turns the offset into a line of text, which was decoded from enc.
func (e *Error) locate(text []byte, enc encoding) *Error {
	if e.offset != noOffset {
		e.Line = 1 + countLines(text[:e.offset])
		e.offset = noOffset
	}
	if e.misencoded && enc != utf8Encoding {
		e.Cause = fmt.Sprintf("the text is not valid %s: a character is incomplete or out of range", enc)
	}
	return e
}

// countLines counts line ends: LF, CRLF and CR.
func countLines(text []byte) int {
	return bytes.Count(text, []byte("\n")) + bytes.Count(text, []byte("\r")) - bytes.Count(text, []byte("\r\n"))
}

// excerpt quotes a producer's value for a message: short, on one line and valid UTF-8.
func excerpt[T string | []byte](value T) string {
	const limit = 48
	if len(value) > limit {
		return strconv.Quote(string(value[:limit])) + "..."
	}
	return strconv.Quote(string(value))
}
