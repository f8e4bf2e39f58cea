package doctor

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hookflume/hookflume/internal/store/history"
)

const replicaCheck = "ClickHouse replication"

func (n *notes) clickHouseReplicas(ctx context.Context, store *history.Store) {
	replicas, err := store.Replicas(ctx)
	if !n.passes(replicaCheck, err, "Let this user read system.tables.") || len(replicas) == 0 {
		return
	}
	fullest := history.Fullest(replicas)
	for _, r := range replicas {
		n.replica(r, fullest)
	}
}

// replica notes the worst that is true of one host.
func (n *notes) replica(r, fullest history.Replica) {
	const maxDelay = time.Minute
	tables := slices.Collect(maps.Values(r.Tables))
	has := func(trouble func(history.ReplicatedTable) bool) bool { return slices.ContainsFunc(tables, trouble) }
	log := r.Tables["delivery_log"]
	switch {
	case history.Refused(r.Err):
		n.add(Warning, replicaCheck, "Give this user the same login on every host, and SELECT on system.replicas.", "%s: %v", r.Host, r.Err)
	case r.Err != nil:
		n.add(Warning, replicaCheck, "Start it, or take it out of --clickhouse-url.", "%s does not answer: %v", r.Host, r.Err)
	case len(r.Tables) < len(fullest.Tables):
		n.add(Fault, replicaCheck, "Run `hookflume migrate` with this URL.", "%s lacks tables that %s has", r.Host, fullest.Host)
	case r.Separate(fullest):
		n.add(Fault, replicaCheck, "Drop the database on the host that was added later, and run `hookflume migrate` with this URL.",
			"%s and %s have separate tables, which share no rows", fullest.Host, r.Host)
	case has(func(t history.ReplicatedTable) bool { return t.ReadOnly }):
		n.add(Fault, replicaCheck, "Check that it reaches Keeper, and read its log.", "%s is read-only", r.Host)
	case 2*log.Active <= log.Total:
		n.add(Fault, replicaCheck, "Start the others, or remove those that are gone for good with SYSTEM DROP REPLICA.",
			"%s sees %d of %d replicas, and an insert needs a majority", r.Host, log.Active, log.Total)
	case log.Active < log.Total:
		n.add(Warning, replicaCheck, "Start the others.", "%s sees %d of %d replicas", r.Host, log.Active, log.Total)
	case has(func(t history.ReplicatedTable) bool { return t.Delay > maxDelay }):
		n.add(Warning, replicaCheck, "Look at system.replication_queue there.", "%s is more than %s behind", r.Host, maxDelay)
	default:
		n.ok(replicaCheck, "%s is up to date, with %d replicas", r.Host, log.Total)
	}
}
