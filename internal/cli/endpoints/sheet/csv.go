package sheet

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

func (r *Reader) readCSV(text *bufio.Reader, head []byte, take func(Row) error) error {
	separator, headerRow, header := findHeader(head)
	if header == nil {
		return errors.New("no header was found: a CSV file needs a row that names its columns, with url among them")
	}
	columns := make([]*column, len(header))
	for i, heading := range header {
		columns[i] = r.column(heading)
	}
	records := scanner{text: text, separator: separator}
	for number := 1; ; number++ {
		cells, err := records.next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("row %d: %w", number, err)
		case number <= headerRow || isBlank(cells) || cells[0] == "```" || slices.EqualFunc(cells, header, func(a, b string) bool { return simplify(a) == simplify(b) }):
			continue
		}
		if err := take(r.csvRow(number, columns, cells, separator)); err != nil {
			return err
		}
	}
}

func (r *Reader) csvRow(number int, columns []*column, cells []string, separator byte) Row {
	row := Row{Number: number, Fields: Fields{}}
	if len(cells) > len(columns) && !isBlank(cells[len(columns):]) {
		row.Err = fmt.Errorf("it has %d cells and the header has %d; put quotation marks around a cell that contains %q", len(cells), len(columns), separator)
		return row
	}
	for i, cell := range cells[:min(len(cells), len(columns))] {
		c := columns[i]
		if c == nil {
			continue
		}
		text := unguard(r.decode(cell))
		switch {
		case c.field == "secret":
			text = plainCell(r.decode(cell)) // no export has one, so an apostrophe is part of it
		case separator == ';' && (c.field == "rate_limit" || c.field == "max_concurrency") && thousands.MatchString(text):
			row.put(c, nil, ambiguous(text)) // where cells end in semicolons, a point may group digits
		}
		row.putText(c, text)
	}
	return row
}

func isBlank(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return strings.Trim(plainCell(cell), "\x1a") != "" })
}

// findHeader looks for the row that names a url column, with the separator that makes it name the most columns. What
// stands above it is a title.
func findHeader(head []byte) (separator byte, row int, header []string) {
	most := 0
	for _, candidate := range []byte(",;\t|") {
		records := scanner{text: bufio.NewReader(bytes.NewReader(head)), separator: candidate}
		for number := 1; ; number++ {
			cells, err := records.next()
			if err != nil {
				break
			}
			known, hasURL := 0, false
			for _, cell := range cells {
				if c := byName[simplify(cell)]; c != nil {
					known, hasURL = known+1, hasURL || c.field == "url"
				}
			}
			if hasURL && known > most {
				separator, row, header, most = candidate, number, cells, known
			}
		}
	}
	return separator, row, header
}

// scanner splits CSV. Unlike encoding/csv it bounds a record, counts empty ones, takes a lone CR for the end of one,
// allows spaces around quotation marks, and leaves a CRLF inside them as it is.
type scanner struct {
	text      *bufio.Reader
	separator byte
}

func (s scanner) next() (cells []string, err error) {
	var cell []byte
	quoted, closed := false, false
	for size := 0; size <= maxRow; size++ {
		b, err := s.text.ReadByte()
		switch {
		case err != nil && (size == 0 || !errors.Is(err, io.EOF)):
			return nil, err
		case err != nil && quoted:
			return nil, errors.New("a quotation mark is not closed; the file may have been cut short")
		case quoted && b == '"' && !s.skip('"'):
			quoted, closed = false, true
		case quoted:
			cell = append(cell, b)
		case err != nil || b == '\n' || b == '\r':
			if b == '\r' {
				s.skip('\n')
			}
			return append(cells, string(cell)), nil
		case b == s.separator:
			cells, cell, closed = append(cells, string(cell)), cell[:0], false
		case b == '"' && !closed && len(bytes.TrimLeft(cell, " ")) == 0:
			quoted, cell = true, cell[:0]
		case closed && b != ' ':
			return nil, errors.New(`text follows a closing quotation mark; inside quotation marks, write one as ""`)
		case !closed:
			cell = append(cell, b)
		}
	}
	return nil, errLongRow
}

// skip takes the next byte if it is b.
func (s scanner) skip(b byte) bool {
	if next, _ := s.text.Peek(1); len(next) == 0 || next[0] != b {
		return false
	}
	_, _ = s.text.Discard(1) // it is in the buffer
	return true
}
