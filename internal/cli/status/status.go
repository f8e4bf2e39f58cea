// Package status is `hookflume status`.
package status

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"text/tabwriter"
	"time"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/status"
)

// Command is `hookflume status`.
type Command struct {
	Kafka    kafka.Settings       `embed:""`
	Sources  kafka.SourceSettings `embed:""`
	Postgres postgres.Settings    `embed:""`
	JSON     bool                 `env:"-" help:"Print one JSON object, with every member and partition."`
}

// Run prints on standard output. With Postgres down it prints what Kafka says, and then fails.
func (c *Command) Run(ctx context.Context) error {
	store, err := postgres.Open(c.Postgres)
	if err != nil {
		return err
	}
	defer store.Close()
	report, err := status.Read(ctx, c.Kafka, c.Sources, store)
	switch {
	case report.Stages == nil:
		return err
	case c.JSON:
		return cmp.Or(json.NewEncoder(os.Stdout).Encode(report), err)
	default:
		return cmp.Or(write(os.Stdout, report), err)
	}
}

func write(out io.Writer, r status.Report) error {
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "STAGE\tMEMBERS\tLAG\tBEHIND")
	for _, stage := range r.Stages {
		fmt.Fprintf(table, "%s\t%d\t%d\t%s%s\n", stage.Name, len(stage.Members), stage.Lag, span(stage.LagSeconds), remarkOn(stage))
	}
	fmt.Fprintln(table, "\nTIER\tWAITING\tNEXT DUE")
	for _, tier := range r.Tiers {
		due := "-"
		switch {
		case tier.OverdueSeconds > 0:
			due = "overdue by " + span(tier.OverdueSeconds)
		case tier.NextDue != nil:
			due = "in " + span(tier.NextDue.Sub(r.At).Seconds())
		}
		fmt.Fprintf(table, "%s\t%d\t%s\n", tier.Name, tier.Waiting, due)
	}
	if len(r.Backlog.Largest) > 0 {
		fmt.Fprintln(table, "\nENDPOINT\tTENANT\tBACKLOG\tOLDEST")
	}
	for _, e := range r.Backlog.Largest {
		remark := ""
		if e.Suspended {
			remark = " (suspended)"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s%s\n", e.EndpointID, e.Tenant, e.Waiting, span(e.OldestSeconds), remark)
	}
	if len(r.Deferred.Largest) > 0 {
		fmt.Fprintln(table, "\nTENANT\tDEFERRED EVENTS\tREQUEUED\tOLDEST\tWAITS FOR")
	}
	for _, t := range r.Deferred.Largest {
		fmt.Fprintf(table, "%s\t%d\t%d\t%s\t%s\n", t.Tenant, t.Events, t.Deliveries, span(r.At.Sub(t.Since).Seconds()), t.Cause())
	}
	fmt.Fprintln(table)
	if r.Backlog.Largest != nil {
		fmt.Fprintf(table, "In the backlog: %d\n", r.Backlog.Waiting)
		fmt.Fprintf(table, "Deferred: %d\n", r.Deferred.Events+r.Deferred.Deliveries)
	}
	fmt.Fprintf(table, "Dead letters: %d\n", r.DeadLetters)
	for _, warning := range r.Warnings {
		fmt.Fprintln(table, "Warning:", warning)
	}
	if len(r.Warnings) > 0 {
		fmt.Fprintln(table, kafka.AddReplicas)
	}
	return table.Flush()
}

func remarkOn(stage status.Stage) (remark string) {
	switch {
	case len(stage.Members) == 0:
		remark = "   not running"
	case stage.State != "Stable":
		remark = "   rebalancing"
	}
	if stage.Lost > 0 {
		remark += fmt.Sprintf("   %d RECORDS LOST to retention", stage.Lost)
	}
	return remark
}

func span(seconds float64) string {
	d := time.Duration(seconds * float64(time.Second))
	if d < time.Minute {
		return d.Round(100 * time.Millisecond).String()
	}
	return d.Round(time.Second).String()
}
