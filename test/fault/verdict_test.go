package fault_test

import (
	"bytes"
	"fmt"
	"math"
	"os"
	"regexp"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/hookflume/hookflume/internal/local/testenv"
)

// stallLimit is how long work may make no headway before it counts as lost or stuck.
const stallLimit = time.Minute

// drains reports whether left reached 0. It waits for as long as that keeps falling.
func drains(left func() int) bool {
	least, fellAt := math.MaxInt, time.Now()
	for time.Since(fellAt) < stallLimit {
		n := left()
		if n == 0 {
			return true
		}
		if n < least {
			least, fellAt = n, time.Now()
		}
		time.Sleep(200 * time.Millisecond)
	}
	return false
}

// settle waits for all work to end, and checks what must hold after any fault. The load must have stopped.
func (in *installation) settle(t *testing.T) tally {
	t.Helper()
	in.checkReceivers(t)
	if !drains(func() int { return in.uncommitted(t) }) {
		t.Fatalf("the stages leave %d records uncommitted", in.uncommitted(t))
	}
	if !drains(func() int { _, now := in.deferredRuns(t); return now }) {
		t.Error("deferred work is left in Postgres")
	}
	in.checkHistory(t)
	for _, e := range in.endpoints() {
		testenv.Eventually(t, "the backlog of "+e.path+" to be empty", func() bool { return in.show(t, e).Backlog == 0 })
		if shown := in.show(t, e); !shown.IsActive {
			t.Errorf("%s was disabled: %s", e.path, shown.DisabledReason)
		}
	}
	dead, err := in.admin.ListEndOffsets(t.Context(), in.topics.Dead())
	must(t, err)
	dead.Each(func(end kadm.ListedOffset) {
		if end.Offset != 0 {
			t.Errorf("there are %d dead letters", end.Offset)
		}
	})
	in.checkReceivers(t) // for what has come since
	return in.total()
}

func (in *installation) checkReceivers(t *testing.T) {
	t.Helper()
	drains(func() int { return in.total().missing })
	sum := in.total()
	if sum.owed > 0 && sum.missing+sum.misrouted+sum.outOfOrder == 0 {
		return
	}
	for _, e := range in.endpoints() {
		if trouble := e.trouble(); trouble != "" {
			t.Errorf("%s (%s): %s", e.path, e.id, trouble)
		}
	}
	t.Fatalf("of %d deliveries %d are lost; %d requests were misrouted and %d out of order", sum.owed, sum.missing, sum.misrouted, sum.outOfOrder)
}

// uncommitted counts the records that some stage has yet to finish with.
func (in *installation) uncommitted(t *testing.T) int {
	var groups []string
	for _, stage := range []string{"fanout", "deliverer", "retrier", "recorder"} {
		groups = append(groups, in.topics.Group(stage))
	}
	lags, err := in.admin.Lag(t.Context(), groups...)
	if err != nil || lags.Error() != nil {
		return math.MaxInt // a coordinator is on the move
	}
	total := 0
	for _, lag := range lags {
		total += int(lag.Lag.Total())
	}
	return total
}

// checkHistory wants exactly the ledger's events and deliveries, each in the state that its receiver left it in.
func (in *installation) checkHistory(t *testing.T) {
	t.Helper()
	var differences []string
	if drains(func() (distance int) {
		distance, differences = in.compareHistory(t)
		return distance
	}) {
		return
	}
	for _, difference := range differences {
		t.Error(difference)
	}
}

func (in *installation) compareHistory(t *testing.T) (distance int, differences []string) {
	t.Helper()
	differ := func(what string, got, want int) {
		if got != want {
			distance += max(got-want, want-got)
			differences = append(differences, fmt.Sprintf("history has %d %s, want %d", got, what, want))
		}
	}
	type states struct{ delivered, exhausted, unfinished int }
	recorded := map[string]states{}
	rows, err := in.history.QueryContext(t.Context(), `
		SELECT toString(endpoint_id), countIf(status = 'delivered'), countIf(status = 'exhausted'), countIf(status IN ('pending', 'in_flight'))
		FROM deliveries GROUP BY endpoint_id`)
	must(t, err)
	defer rows.Close()
	for rows.Next() {
		var id string
		var s states
		must(t, rows.Scan(&id, &s.delivered, &s.exhausted, &s.unfinished))
		recorded[id] = s
	}
	must(t, rows.Err())
	for _, e := range in.endpoints() {
		got, want := recorded[e.id.String()], e.tally()
		differ("delivered to "+e.path, got.delivered, want.delivered)
		differ("exhausted at "+e.path, got.exhausted, want.exhausted)
		differ("unfinished at "+e.path, got.unfinished, 0)
	}
	accepted := 0
	for _, owner := range in.allTenants() {
		accepted += int(owner.accepted.Load())
	}
	differ("events", in.count(t, `SELECT count() FROM events WHERE startsWith(tenant, 'tenant')`), accepted)
	return distance, differences
}

var tellsOfLostTopic = regexp.MustCompile(`"message":"(a topic (was|has been) deleted|waiting for a topic)`)

// checkInstances wants every instance to have ridden out what happened without ending or logging an error.
func (in *installation) checkInstances(t *testing.T) {
	t.Helper()
	if err := in.Crashes(); err != nil {
		t.Error(err)
	}
	for _, c := range in.All() {
		log, err := os.ReadFile(c.LogFile)
		must(t, err)
		for line := range bytes.Lines(log) {
			if bytes.Contains(line, []byte(`"level":"error"`)) && (!in.lostTopic || !tellsOfLostTopic.Match(line)) {
				t.Errorf("%s logged %s", c.Name, line)
				break
			}
		}
	}
}
