package sheet

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

const (
	// maxRow is the API's limit for a body.
	maxRow = 1 << 20
	// headSize is how far into a file its header may be.
	headSize   = 64 << 10
	maxNotices = 50
)

var errLongRow = errors.New("it is longer than 1 MiB; check for a quotation mark that is not closed")

// Row is one endpoint of a file.
type Row struct {
	// Number is the row that a spreadsheet shows it in. In JSON it counts the endpoints.
	Number int
	Fields Fields
	// Err says why this row cannot be used. The rows after it can still be read.
	Err error
}

// Reader holds one row in memory at a time.
type Reader struct {
	// Ignore names columns to leave out.
	Ignore []string
	// Notices are the guesses that were made and the columns that were not understood, once Read has returned.
	Notices []string
}

// Read passes each row to take, and stops at its first error or at one that makes the rest of the file unreadable.
func (r *Reader) Read(file io.Reader, take func(Row) error) error {
	text, err := openText(file)
	if err != nil {
		return err
	}
	head, _ := text.Peek(headSize) // a later read reports the failure
	switch start := bytes.TrimSpace(head); {
	case bytes.HasPrefix(head, []byte("PK\x03\x04")) || bytes.HasPrefix(head, []byte("\xd0\xcf\x11\xe0")):
		return errors.New("this is a workbook or an archive; save the sheet as CSV")
	case len(start) == 0:
		_, err := text.Discard(len(head) + 1)
		if err == nil || errors.Is(err, io.EOF) {
			err = errors.New("the file is empty")
		}
		return err
	case jsonStart.Match(start):
		return r.readJSON(text, take)
	}
	return r.readCSV(text, head, take)
}

// openText removes compression, and turns other Unicode encodings into UTF-8 without a byte-order mark.
func openText(file io.Reader) (_ *bufio.Reader, err error) {
	buffered := bufio.NewReader(file)
	file = buffered
	if magic, _ := buffered.Peek(2); string(magic) == "\x1f\x8b" {
		if file, err = gzip.NewReader(buffered); err != nil {
			return nil, err
		}
	}
	text := bufio.NewReaderSize(event.AsUTF8(file), headSize)
	for mark, _ := text.Peek(3); string(mark) == "\ufeff"; mark, _ = text.Peek(3) {
		_, _ = text.Discard(3) // they are in the buffer
	}
	return text, nil
}

func (r *Reader) notice(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); len(r.Notices) < maxNotices && !slices.Contains(r.Notices, text) {
		r.Notices = append(r.Notices, text)
	}
}

// decode reads what is not UTF-8 as the encoding that Excel saves in by default.
func (r *Reader) decode(text string) string {
	if utf8.ValidString(text) {
		return text
	}
	r.notice("the file is not UTF-8, so it is read as Windows-1252; if it is not that either, save it as UTF-8")
	text, _ = charmap.Windows1252.NewDecoder().String(text) // every byte has a meaning
	return text
}

// column returns nil for a heading whose values are not imported.
func (r *Reader) column(heading string) *column {
	name := simplify(heading)
	c := byName[name]
	switch {
	case slices.ContainsFunc(r.Ignore, func(ignored string) bool { return simplify(ignored) == name }):
		return nil
	case c == nil && name != "" && !slices.Contains(reported, name):
		r.notice("the column %.40q is not a setting of an endpoint, and is left out", r.decode(heading))
	}
	return c
}

// put keeps the row's first error.
func (row *Row) put(c *column, value json.RawMessage, err error) {
	earlier, repeated := row.Fields[c.field]
	switch {
	case row.Err != nil:
	case err != nil:
		row.Err = fmt.Errorf("%s: %w", c.field, err)
	case string(value) == "null":
	case c == &channelsColumn:
		if string(value) != "[]" {
			row.Err = errors.New("channels: there are none here, so the endpoint would get more events than before; write a filter in their place")
		}
	case repeated && !bytes.Equal(earlier, value):
		row.Err = fmt.Errorf("%s: two columns give different values for it; leave one out with --ignore", c.field)
	default:
		row.Fields[c.field] = value
	}
}

func (row *Row) putText(c *column, text string) {
	if text != "" {
		value, err := c.parse(text)
		row.put(c, value, err)
	}
}
