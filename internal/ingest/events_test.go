package ingest_test

import (
	"encoding/json"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hookflume/hookflume/internal/local/testenv"
)

// lookUpEvents takes the ID of the one delivery of acme's event "a", which succeeded at once, and that event's data.
func lookUpEvents(t *testing.T, acme client, deliveryID, data string) {
	found := acme.want(200, "GET /events/a", "").
		has("id", `"a"`, "type", `"up.load"`, "key", "null", "data", data, "data_bytes", strconv.Itoa(len(data)), "more_deliveries", "false")
	deliveries := answer{t: t, body: []byte(found.raw("deliveries"))}.items()
	if len(deliveries) != 1 {
		t.Fatalf("the event has %d deliveries", len(deliveries))
	}
	deliveries[0].has("id", strconv.Quote(deliveryID), "status", `"delivered"`, "more_attempts", "false",
		"attempts", strings.TrimSpace(string(acme.want(200, "GET /deliveries/"+deliveryID+"/attempts", "").body)))

	// Another tenant uses the same ID, and IDs that a path could mangle.
	initech, ids := acme.with("X-Tenant", "initech"), []string{"a", "a/b", "//", "..", `50% '\?#+`, "%2F", `\N`}
	for _, id := range ids {
		event, err := json.Marshal(map[string]string{"id": id, "type": "t" + strconv.Itoa(len(id)), "time": "1901-02-03T04:05:06Z", "data": "theirs"})
		must(t, err)
		initech.want(202, "POST /events", string(event))
	}
	slices.Reverse(ids)
	testenv.Eventually(t, "the events are listed, newest first", func() bool { return slices.Equal(initech.follow("/events?limit=2", "id"), ids) })
	for _, id := range ids {
		found := initech.want(200, "GET /events/"+strings.ReplaceAll(url.PathEscape(id), ".", "%2E"), "")
		if found.has("data", `"theirs"`, "deliveries", "[]", "time", `"1901-02-03T04:05:06Z"`); found.text("id") != id {
			t.Errorf("asked for %q, and got %s", id, found.body)
		}
	}
	acme.want(200, "GET /events/a", "").has("data", data)
	for query, want := range map[string][]string{"type=t2": {`\N`, "..", "//"}, "type=t": nil, "until=2020-01-01T00:00:00Z": nil, "since=2020-01-01T00:00:00Z": ids} {
		if got := initech.follow("/events?"+query, "id"); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", query, got, want)
		}
	}
	for _, field := range []string{"cursor", "since", "until", "limit", "type"} {
		initech.want(400, "GET /events?"+field+"=%00", "").mentions(field)
	}
}
