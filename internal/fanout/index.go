package fanout

import (
	"bytes"
	"slices"
	"strings"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
	"github.com/hookflume/hookflume/internal/webhook/filter"
)

// subscriber is what fanout keeps of an active endpoint.
type subscriber struct {
	id     uuid.UUID
	tenant string
	epoch  uint32
	events endpoint.Subscriptions
	start  endpoint.Start
	// filter is compiled from filterText when first needed, so that start-up does not wait for every endpoint's.
	filterText string
	filter     *filter.Filter
	// lookup is the last one that found it, so that two matching entries make one delivery.
	lookup uint64
}

func byID(a, b *subscriber) int { return bytes.Compare(a.id[:], b.id[:]) }

// entry is one subscription of one tenant.
type entry struct {
	tenant, text string
	wildcard     bool
}

// index finds an event's subscribers at a cost that does not grow with the endpoints that do not want it.
type index struct {
	byID map[uuid.UUID]*subscriber
	// byEntry is in the order of IDs, in which events are expanded.
	byEntry map[entry][]*subscriber
	// prefixLengths holds the length of every wildcard's prefix seen so far.
	prefixLengths []int
	lookups       uint64
}

func newIndex() *index {
	return &index{byID: map[uuid.UUID]*subscriber{}, byEntry: map[entry][]*subscriber{}}
}

func entryOf(tenant, subscription string) entry {
	text, wildcard := strings.CutSuffix(subscription, "*")
	return entry{tenant, text, wildcard}
}

// put adds, replaces or removes an endpoint.
func (x *index) put(e *endpoint.Endpoint) {
	if old := x.byID[e.ID]; old != nil {
		delete(x.byID, e.ID)
		for _, subscription := range old.events {
			key := entryOf(old.tenant, subscription)
			x.byEntry[key] = slices.DeleteFunc(x.byEntry[key], func(s *subscriber) bool { return s == old })
			if len(x.byEntry[key]) == 0 {
				delete(x.byEntry, key)
			}
		}
	}
	if !e.Active {
		return
	}
	s := &subscriber{id: e.ID, tenant: e.Tenant, epoch: e.Epoch, events: e.Events, start: e.Start, filterText: e.Filter}
	x.byID[e.ID] = s
	for _, subscription := range e.Events {
		key := entryOf(e.Tenant, subscription)
		at, _ := slices.BinarySearchFunc(x.byEntry[key], s, byID)
		x.byEntry[key] = slices.Insert(x.byEntry[key], at, s)
		if key.wildcard && !slices.Contains(x.prefixLengths, len(key.text)) {
			x.prefixLengths = append(x.prefixLengths, len(key.text))
		}
	}
}

// match appends each subscriber of the tenant and type once.
func (x *index) match(found []*subscriber, tenant, eventType string) []*subscriber {
	x.lookups++
	take := func(key entry) {
		for _, s := range x.byEntry[key] {
			if s.lookup != x.lookups {
				s.lookup = x.lookups
				found = append(found, s)
			}
		}
	}
	take(entry{tenant, eventType, false})
	for _, length := range x.prefixLengths {
		if length <= len(eventType) {
			take(entry{tenant, eventType[:length], true})
		}
	}
	return found
}

// wants applies the endpoint's filter, which it must have.
func (s *subscriber) wants(in *filter.Input) (wanted bool, err error) {
	if s.filter == nil {
		if s.filter, err = filter.Compile(s.filterText); err != nil {
			return false, err
		}
	}
	return s.filter.Match(in)
}
