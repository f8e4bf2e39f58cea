// Package doctor examines an installation's settings and servers, and says how to fix what is wrong. It changes nothing.
package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/postgres"
	"github.com/hookflume/hookflume/internal/store/registry"
	"github.com/hookflume/hookflume/internal/webhook/tier"
)

// Settings are those that the stages have.
type Settings struct {
	Kafka    kafka.Settings       `embed:""`
	Sources  kafka.SourceSettings `embed:""`
	Registry registry.Settings    `embed:""`
	Postgres postgres.Settings    `embed:""`
	Keys     postgres.KeySettings `embed:""`
	History  history.Settings     `embed:""`
	Tiers    tier.Settings        `embed:""`
}

// Level is how bad a finding is.
type Level string

// The levels. A warning leaves the stages working.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Fault   Level = "fault"
)

// Finding is the result of one check.
type Finding struct {
	Level   Level  `json:"level"`
	Check   string `json:"check"`
	Message string `json:"message"`
	Remedy  string `json:"remedy,omitempty"`
}

const useSameRelease = "Run the same release everywhere, and its `hookflume migrate`."

// patience bounds the checks of each server.
const patience = 20 * time.Second

// Examine runs every check that it can. Those that need a server which does not answer are left out.
func Examine(ctx context.Context, s Settings) []Finding {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	examinations := []func(*notes, context.Context, Settings){(*notes).kafka, (*notes).postgres, (*notes).clickHouse, (*notes).registry, (*notes).machine}
	found := make([]notes, len(examinations))
	var examining sync.WaitGroup
	for i, examine := range examinations {
		examining.Go(func() { examine(&found[i], ctx, s) })
	}
	examining.Wait()
	return slices.Concat(found...)
}

type notes []Finding

func (n *notes) add(level Level, check, remedy, format string, args ...any) {
	// A driver's error may have several lines.
	*n = append(*n, Finding{level, check, strings.Join(strings.Fields(fmt.Sprintf(format, args...)), " "), remedy})
}

func (n *notes) ok(check, format string, args ...any) { n.add(OK, check, "", format, args...) }

// passes notes an error as a fault, and reports whether there was none.
func (n *notes) passes(check string, err error, remedy string) bool {
	if err != nil {
		n.add(Fault, check, remedy, "%v", err)
	}
	return err == nil
}

// clock compares a server's time, read since asked, with this machine's.
func (n *notes) clock(server string, asked, theirs time.Time) {
	const tolerance = 2 * time.Second
	if skew := max(asked.Sub(theirs), time.Until(theirs)); skew > tolerance {
		n.add(Warning, server+" clock", "Run NTP on every machine: retries, signatures and loans go by the clock.",
			"it is %s off this machine's", skew.Round(100*time.Millisecond))
	} else {
		n.ok(server+" clock", "it is within %s of this machine's", tolerance)
	}
}

func (n *notes) registry(ctx context.Context, s Settings) {
	const check = "schema registry"
	if len(s.Registry.SchemaRegistryURL) > 0 && n.passes(check, s.Registry.Check(ctx), "Check --schema-registry-url, and the other --schema-registry-* settings for its login.") {
		n.ok(check, "it answers, and accepts this login")
	}
}

func (n *notes) machine(context.Context, Settings) {
	const check, needed = "open files", 10_000
	var limit syscall.Rlimit
	switch err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); {
	case err != nil:
		n.add(Warning, check, "Check it with `ulimit -Hn`.", "the limit cannot be read: %v", err)
	case limit.Cur < needed:
		n.add(Warning, check, "Raise the deliverer's hard limit, for example with LimitNOFILE.", "the limit is %d, and a deliverer needs %d", limit.Cur, needed)
	default:
		n.ok(check, "the limit is %d", limit.Cur)
	}
}
