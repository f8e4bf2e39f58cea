package sources

import (
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/hookflume/hookflume/internal/cli/output"
)

func printSource(out io.Writer, s stored) {
	fmt.Fprintln(out, s.Topic)
	output.Fields(out, [][2]string{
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

func printPreview(out io.Writer, p previewed) {
	fmt.Fprintf(out, "partition %d, offset %d, at %s\n", p.Partition, p.Offset, p.Timestamp.Format(time.RFC3339))
	output.Fields(out, [][2]string{
		{"key", string(p.Key)}, {"headers", string(p.Headers)}, {"value", string(p.Value)},
		{"event", string(p.Event)}, {"skipped", p.Skipped}, {"dead letter", p.Error},
	})
}
