package fault_test

import (
	"net/http"
	"time"

	"github.com/hookflume/hookflume/internal/local/apiclient"
)

const (
	// maxAttempts is that of the default profile.
	maxAttempts = 6
	// slowest is the longest answer of the kinds below.
	slowest = 1500 * time.Millisecond
)

// kind is how an endpoint is set up, and how its receiver behaves.
type kind struct {
	name     string
	settings apiclient.NewEndpoint
	// profile holds changes to the default profile, as JSON.
	profile string
	// oauth2 makes it log in with a token of the ledger's.
	oauth2 bool
	// answer is given a roll from 0 to 999, which is the same on every attempt of a delivery. Nil answers 200 at once.
	answer func(roll, attempt int) reply
}

type reply struct {
	status int
	after  time.Duration
}

var (
	healthy = kind{name: "healthy"}
	picky   = kind{name: "picky", settings: apiclient.NewEndpoint{Events: []string{eventType(1)}}}

	// Once the load stops, only what always fails is left. That would suspend the endpoint, and take minutes to probe.
	failing = kind{name: "failing", profile: `{"disable_after":10000}`, answer: func(roll, attempt int) reply {
		switch {
		case roll < 5, roll < 25 && attempt <= 2, roll < 100 && attempt == 1: // the first of these are exhausted
			return reply{status: http.StatusInternalServerError}
		case roll < 105 && attempt == 1:
			return reply{status: http.StatusTooManyRequests}
		}
		return reply{status: http.StatusOK}
	}}

	// slow cannot keep up with a burst, which then waits in the backlog.
	slow = kind{name: "slow", settings: apiclient.NewEndpoint{MaxConcurrency: 8}, answer: func(roll, _ int) reply {
		if roll < 10 {
			return reply{http.StatusOK, slowest}
		}
		return reply{http.StatusOK, 40 * time.Millisecond}
	}}

	ordered = kind{name: "ordered", settings: apiclient.NewEndpoint{Ordered: true}, answer: func(roll, attempt int) reply {
		if roll < 2 && attempt <= 2 || roll < 10 && attempt == 1 {
			return reply{status: http.StatusServiceUnavailable}
		}
		return reply{status: http.StatusOK}
	}}

	batched        = kind{name: "batched", settings: apiclient.NewEndpoint{Batch: []byte(`{"max_events":20,"max_wait":"300ms"}`)}}
	orderedBatched = kind{name: "ordered-batched", settings: apiclient.NewEndpoint{Ordered: true, Batch: batched.settings.Batch}}
	loggedIn       = kind{name: "oauth2", oauth2: true}

	everyKind = []kind{healthy, picky, failing, slow, ordered}
)

// eventType alternates between two types.
func eventType(seq int) string { return [...]string{"item.created", "item.changed"}[seq%2] }

func (k kind) wants(seq int) bool {
	return len(k.settings.Events) == 0 || k.settings.Events[0] == eventType(seq)
}
