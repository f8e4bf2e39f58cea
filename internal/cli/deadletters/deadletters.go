// Package deadletters is `hookflume dead-letters`.
package deadletters

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/hookflume/hookflume/internal/cli/output"
	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

// Command is `hookflume dead-letters`.
type Command struct {
	List    ListCommand    `cmd:"" default:"withargs" help:"Show the newest dead letters with their reasons."`
	Requeue RequeueCommand `cmd:"" help:"Publish dead letters again, unchanged, and take them off the list."`
	Discard DiscardCommand `cmd:"" help:"Take dead letters off the list without publishing them."`
}

// ListCommand is `hookflume dead-letters list`.
type ListCommand struct {
	Kafka kafka.Settings `embed:""`
	Limit uint16         `default:"100" env:"-" help:"How many dead letters to show."`
	JSON  bool           `env:"-" help:"Print one JSON object a line."`
}

// Run prints on standard output.
func (c *ListCommand) Run(ctx context.Context) error {
	letters, err := deadletter.Latest(ctx, c.Kafka, int(c.Limit))
	if err != nil {
		return err
	}
	if !c.JSON {
		return writeTable(os.Stdout, letters)
	}
	out := json.NewEncoder(os.Stdout)
	for _, letter := range letters {
		if err := out.Encode(letter); err != nil {
			return err
		}
	}
	return nil
}

func writeTable(out io.Writer, letters []deadletter.Letter) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if len(letters) == 0 {
		fmt.Fprintln(table, "No dead letters.")
	} else {
		fmt.Fprintln(table, "ID\tAT\tFROM\tREASON\tVALUE")
	}
	for _, l := range letters {
		fmt.Fprintf(table, "%s\t%s\t%s/%d@%d\t%s\t%s\n",
			l.ID, l.At.Format(time.RFC3339), cell(l.Topic, 250), l.Partition, l.Offset, cell(l.Reason, 300), cell(l.Preview, 60))
	}
	return table.Flush()
}

// cell keeps a producer's text from breaking the table or steering the terminal.
func cell(text string, most int) string {
	runes := []rune(output.Clean(strings.Join(strings.Fields(text), " ")))
	if len(runes) > most {
		return string(runes[:most]) + "…"
	}
	return string(runes)
}

// Picked is the dead letters that a command acts on.
type Picked struct {
	Kafka                kafka.Settings         `embed:""`
	Audit                postgres.AuditSettings `embed:""`
	deadletter.Selection `embed:""`
}

func (p *Picked) note(ctx context.Context, action string) error {
	change := postgres.Change{Action: action, Target: cmp.Or(cell(strings.Join(p.IDs, ","), 240), "all")}
	if p.Reason != "" {
		change.Fields = []string{"reason"}
	}
	return p.Audit.Note(ctx, os.Stderr, change)
}

// RequeueCommand is `hookflume dead-letters requeue`.
type RequeueCommand struct {
	Picked `embed:""`
}

// Run reports on standard output.
func (c *RequeueCommand) Run(ctx context.Context) error {
	if err := c.note(ctx, "dead_letters.requeued"); err != nil {
		return err
	}
	result, err := deadletter.Requeue(ctx, c.Kafka, c.Selection)
	fmt.Printf("requeued %d\n", result.Settled)
	if err == nil && result.Unsendable > 0 {
		return fmt.Errorf("%d more cannot be published, because they are too large or do not come from an event topic: discard them", result.Unsendable)
	}
	return err
}

// DiscardCommand is `hookflume dead-letters discard`.
type DiscardCommand struct {
	Picked `embed:""`
}

// Run reports on standard output.
func (c *DiscardCommand) Run(ctx context.Context) error {
	if err := c.note(ctx, "dead_letters.discarded"); err != nil {
		return err
	}
	result, err := deadletter.Discard(ctx, c.Kafka, c.Selection)
	fmt.Printf("discarded %d\n", result.Settled)
	return err
}
