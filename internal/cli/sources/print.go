package sources

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode"
)

// printAll writes the API's objects one a line, or as show lays each out, or else the text for none.
func printAll[T any](out io.Writer, items []json.RawMessage, asJSON bool, none string, show func(*bytes.Buffer, T)) error {
	var text bytes.Buffer
	if len(items) == 0 && !asJSON {
		fmt.Fprintln(&text, none)
	}
	for i, raw := range items {
		if asJSON {
			fmt.Fprintf(&text, "%s\n", raw)
			continue
		}
		var item T
		if err := json.Unmarshal(raw, &item); err != nil {
			return fmt.Errorf("read the API's answer: %w", err)
		}
		if i > 0 {
			text.WriteByte('\n')
		}
		show(&text, item)
	}
	_, err := text.WriteTo(out)
	return err
}

// printRows leaves out the empty ones, and keeps a producer's text from steering the terminal.
func printRows(out *bytes.Buffer, rows [][2]string) {
	for _, row := range rows {
		if row[1] == "" || row[1] == "null" || row[1] == "{}" {
			continue
		}
		fmt.Fprintf(out, "  %-12s %s\n", row[0], strings.Map(func(r rune) rune {
			switch {
			case unicode.IsSpace(r):
				return ' '
			case !unicode.IsGraphic(r):
				return unicode.ReplacementChar
			}
			return r
		}, row[1]))
	}
}

func printSource(out *bytes.Buffer, s stored) {
	fmt.Fprintln(out, s.Topic)
	printRows(out, [][2]string{
		{"when", s.When}, {"tenant", s.Tenant}, {"type", s.Type}, {"data", s.Data},
		{"id", s.ID}, {"key", s.Key}, {"time", s.Time}, {"format", string(s.Format)},
	})
}

type previewed struct {
	Partition                  int32
	Offset                     int64
	Timestamp                  time.Time
	Key, Value, Headers, Event json.RawMessage
	Skipped, Error             string
}

func printPreview(out *bytes.Buffer, p previewed) {
	fmt.Fprintf(out, "partition %d, offset %d, at %s\n", p.Partition, p.Offset, p.Timestamp.Format(time.RFC3339))
	printRows(out, [][2]string{
		{"key", string(p.Key)}, {"headers", string(p.Headers)}, {"value", string(p.Value)},
		{"event", string(p.Event)}, {"skipped", p.Skipped}, {"dead letter", p.Error},
	})
}
