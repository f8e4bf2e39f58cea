// Package output prints the API's answers for the commands that call it.
package output

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"strings"
	"text/tabwriter"
	"unicode"
)

// Clean keeps a user's text on one line, and from steering the terminal.
func Clean(text string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r):
			return ' '
		case !unicode.IsGraphic(r):
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

// Fields writes names and values, and leaves out the empty ones.
func Fields(out io.Writer, fields [][2]string) {
	for _, field := range fields {
		if name, value := field[0], field[1]; value != "" && value != "null" && value != "{}" {
			fmt.Fprintf(out, "  %-12s %s\n", name, Clean(value))
		}
	}
}

// Blocks writes the API's objects one a line, or as show lays each out, or else the text for none.
func Blocks[T any](out io.Writer, items []json.RawMessage, asJSON bool, none string, show func(io.Writer, T)) error {
	var text bytes.Buffer
	if len(items) == 0 && !asJSON {
		fmt.Fprintln(&text, none)
	}
	for i, raw := range items {
		if asJSON {
			fmt.Fprintf(&text, "%s\n", raw)
			continue
		}
		item, err := Decode[T](raw)
		if err != nil {
			return err
		}
		if i > 0 {
			text.WriteByte('\n')
		}
		show(&text, item)
	}
	_, err := text.WriteTo(out)
	return err
}

// Block is Blocks for one object.
func Block[T any](out io.Writer, item json.RawMessage, asJSON bool, show func(io.Writer, T)) error {
	return Blocks(out, []json.RawMessage{item}, asJSON, "", show)
}

// Table lays out a list.
type Table[T any] struct {
	Heading []string
	Row     func(T) []string
	// None stands for an empty list.
	None string
}

// Write writes the API's objects one a line as they come, or else the table.
func (t Table[T]) Write(out io.Writer, items iter.Seq2[json.RawMessage, error], asJSON bool) error {
	table, empty := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), true
	for raw, err := range items {
		if err != nil {
			return err
		}
		if asJSON {
			if _, err := fmt.Fprintf(out, "%s\n", raw); err != nil {
				return err
			}
			continue
		}
		item, err := Decode[T](raw)
		if err != nil {
			return err
		}
		if empty {
			fmt.Fprintln(table, strings.Join(t.Heading, "\t"))
			empty = false
		}
		cells := t.Row(item)
		for i, cell := range cells {
			cells[i] = Clean(cell)
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	if empty && !asJSON {
		fmt.Fprintln(table, t.None)
	}
	return table.Flush()
}

// Decode reads one of the API's objects.
func Decode[T any](raw json.RawMessage) (item T, err error) {
	if err := json.Unmarshal(raw, &item); err != nil {
		return item, fmt.Errorf("read the API's answer: %w", err)
	}
	return item, nil
}
