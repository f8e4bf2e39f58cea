// Package repair is `hookflume repair` and `hookflume rebuild-history`: what to run after a server has lost data.
//
// A repair has three steps, each of which may be repeated or interrupted: epochs.go, events.go and deliveries.go.
package repair

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/fanout"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
)

const (
	// longest is how long a repair shuts out others.
	longest = 7 * 24 * time.Hour
	// lockPatience outlasts the lock of a repair that was killed.
	lockPatience = 12 * time.Second
	// callTimeout bounds a call that has no bound of its own.
	callTimeout = 30 * time.Second
)

// Command is `hookflume repair`.
type Command struct {
	Fanout    fanout.Settings  `embed:""`
	History   history.Settings `embed:""`
	Since     time.Time        `env:"-" help:"Check only the deliveries of events published since this time, such as 2026-01-31T09:00:00Z. The default is all of history."`
	RoundSize int              `default:"500000" env:"-" help:"About how many unfinished deliveries to keep in memory, and to search for at once."`
	DryRun    bool             `env:"-" help:"Count what is lost, and change nothing."`
	JSON      bool             `env:"-" help:"Print the result as one JSON object."`
}

// Result counts what a repair did, or in a dry run would do.
type Result struct {
	DryRun bool `json:"dry_run"`
	// Unfinished counts the deliveries that were checked. Those that were lost are Queued, or Exhausted if they cannot be sent.
	Unfinished int `json:"unfinished"`
	Queued     int `json:"queued"`
	Exhausted  int `json:"exhausted"`
	// Events counts the deferred events that were lost before they had deliveries.
	Events int `json:"events"`
	// Revived lists the endpoints that were disabled or deleted in a time that Postgres has lost.
	Revived []Revived `json:"revived"`
	// EraseAgain lists the tenants that were erased in such a time. None of their events is queued.
	EraseAgain []string `json:"erase_again"`
}

// Revived is one such endpoint.
type Revived struct {
	Tenant     string    `json:"tenant"`
	EndpointID uuid.UUID `json:"endpoint_id"`
	StoppedAt  time.Time `json:"stopped_at"`
}

// Run prints its progress on standard error, and what it has done on standard output, even after a failure.
func (c *Command) Run(ctx context.Context) error {
	result, err := c.Repair(ctx, os.Stderr)
	switch {
	case err != nil && result.Queued+result.Exhausted+result.Events+len(result.Revived)+len(result.EraseAgain) == 0:
		return err
	case c.JSON:
		return errors.Join(err, json.NewEncoder(os.Stdout).Encode(result))
	}
	fmt.Print(result)
	return err
}

func (r Result) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "Unfinished deliveries checked: %d\nLost deliveries queued again: %d\nLost deliveries marked exhausted: %d\nLost events queued again: %d\n",
		r.Unfinished, r.Queued, r.Exhausted, r.Events)
	for _, e := range r.Revived {
		fmt.Fprintf(&text, "Endpoint %s of tenant %s was disabled or deleted at %s, which the restore has undone.\n",
			e.EndpointID, e.Tenant, e.StoppedAt.Format(time.RFC3339))
	}
	for _, tenant := range r.EraseAgain {
		fmt.Fprintf(&text, "Tenant %s was erased, which the restore has undone. Erase it again.\n", tenant)
	}
	if r.DryRun {
		text.WriteString("This was a dry run, so nothing was changed.\n")
	}
	return text.String()
}

// repair is one run.
type repair struct {
	*Command
	*progress
	result Result

	topics  kafka.Topics
	client  *kgo.Client
	admin   *kadm.Client
	store   *postgres.Store
	history *history.Store
	// live has the sources, and eventTopics all that fanout reads events from.
	live        kafka.LiveSources
	eventTopics []string
}

// Repair is Run without the result's printing.
func (c *Command) Repair(ctx context.Context, out io.Writer) (Result, error) {
	r := &repair{Command: c, progress: newProgress(out), topics: c.Fanout.Kafka.Topics(), result: Result{DryRun: c.DryRun, Revived: []Revived{}, EraseAgain: []string{}}}
	err := r.run(ctx)
	return r.result, err
}

func (r *repair) run(ctx context.Context) (err error) {
	if r.client, err = kafka.NewClient(r.Fanout.Kafka); err != nil {
		return err
	}
	defer r.client.Close()
	r.admin = kadm.NewClient(r.client)
	if r.store, err = postgres.Open(r.Fanout.Postgres); err != nil {
		return err
	}
	defer r.store.Close()
	if r.history, err = openHistory(ctx, r.History); err != nil {
		return err
	}
	defer r.history.Close()
	if err := r.findTopics(ctx); err != nil {
		return err
	}
	if !r.DryRun {
		release, err := r.store.LockEndpoint(ctx, postgres.RepairLock, lockPatience, longest)
		if errors.Is(err, postgres.ErrLocked) {
			return errors.New("another repair is running")
		}
		if err != nil {
			return err
		}
		defer release()
		if err := r.store.Note(ctx, postgres.Change{Action: "installation.repaired", Target: postgres.Installation}); err != nil {
			return err
		}
	}
	if err := r.withHistory(ctx, func() error { return r.raiseEpochs(ctx) }); err != nil {
		return err
	}
	if err := r.findUndoneErasures(ctx); err != nil {
		return err
	}
	if err := r.rereadEvents(ctx); err != nil {
		return err
	}
	return r.withHistory(ctx, func() error { return r.requeueDeliveries(ctx) })
}

func (r *repair) findTopics(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if err := r.store.CheckSchema(ctx); err != nil {
		return err
	}
	sources, err := r.store.AllSources(ctx)
	if err == nil {
		r.live, err = kafka.FindLive(ctx, r.client, sources)
	}
	r.eventTopics = r.live.With(r.Fanout.Sources.Sources(r.topics))
	return err
}

func openHistory(ctx context.Context, s history.Settings) (*history.Store, error) {
	store, err := history.Open(s.ClickHouseURL)
	if err != nil {
		return nil, err
	}
	if err := store.CheckSchema(ctx); err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return store, nil
}
