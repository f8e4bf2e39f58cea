package sheet

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
)

// Format is the kind of file that an export is.
type Format string

// The formats.
const (
	CSV  Format = "csv"
	JSON Format = "json"
)

// Writer writes an export.
type Writer struct {
	out *bufio.Writer
	// table is nil for JSON, which has one object a line.
	table *csv.Writer
}

// NewWriter begins a file, which Flush ends.
func NewWriter(out io.Writer, format Format) *Writer {
	w := &Writer{out: bufio.NewWriter(out)}
	if format == CSV {
		// Excel takes a file for UTF-8 only if it begins with this mark. Flush reports any failure.
		_, _ = w.out.WriteString("\ufeff")
		w.table = csv.NewWriter(w.out)
		var header []string
		for _, c := range exported {
			header = append(header, c.field)
		}
		_ = w.table.Write(header)
	}
	return w
}

// Write takes an endpoint as the API shows it, and keeps its settings.
func (w *Writer) Write(shown Fields) error {
	if shown["tls"] != nil {
		var given struct {
			CA         string `json:"ca,omitempty"`
			ClientCert string `json:"client_cert,omitempty"`
		}
		if err := json.Unmarshal(shown["tls"], &given); err != nil {
			return err
		}
		shown["tls"], _ = json.Marshal(given) // strings cannot fail
	}
	var cells, members []string
	for _, c := range exported {
		value, cell := shown[c.field], ""
		if value != nil && string(value) != "null" && string(value) != "{}" {
			cell, members = cellOf(c.field, value), append(members, fmt.Sprintf("%q:%s", c.field, value))
		}
		cells = append(cells, guardInside(cell))
	}
	if w.table != nil {
		return w.table.Write(cells)
	}
	_, err := fmt.Fprintf(w.out, "{%s}\n", strings.Join(members, ","))
	return err
}

func cellOf(field string, value json.RawMessage) string {
	var text string
	var names []string
	switch {
	case json.Unmarshal(value, &text) == nil && field == "id":
		return text // nothing takes a UUID for a number
	case value[0] == '"':
		return guard(text)
	case json.Unmarshal(value, &names) == nil && !slices.ContainsFunc(names, func(name string) bool { return strings.ContainsFunc(name, isListMark) }):
		return guard(strings.Join(names, " "))
	}
	return string(value)
}

// Flush writes what is buffered.
func (w *Writer) Flush() error {
	if w.table != nil {
		w.table.Flush()
	}
	return w.out.Flush()
}
