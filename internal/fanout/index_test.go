package fanout

import (
	"flag"
	"os"
	"testing"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line can still choose another
	os.Exit(m.Run())
}

func TestIndexAgreesWithTestingEveryEndpoint(t *testing.T) {
	tenants := rapid.SampledFrom([]string{"a", "ab"})
	types := rapid.SampledFrom([]string{"upload", "upload.done", "upload.part.done", "uploads.done", "Upload.done", "b"})
	entries := rapid.OneOf(types, rapid.SampledFrom([]string{"*", "upload.*", "upload.part.*"}))
	rapid.Check(t, func(t *rapid.T) {
		x, all := newIndex(), map[uuid.UUID]*endpoint.Endpoint{}
		t.Repeat(map[string]func(*rapid.T){
			"put": func(t *rapid.T) {
				e := &endpoint.Endpoint{
					ID: uuid.UUID{rapid.ByteMax(5).Draw(t, "id")}, Tenant: tenants.Draw(t, "tenant"),
					Events: rapid.SliceOfN(entries, 1, 3).Draw(t, "events"), Active: rapid.Bool().Draw(t, "active"),
				}
				all[e.ID] = e
				x.put(e)
			},
			"match": func(t *rapid.T) {
				tenant, eventType := tenants.Draw(t, "tenant"), types.Draw(t, "type")
				found := map[uuid.UUID]int{}
				for _, s := range x.match(nil, tenant, eventType) {
					found[s.id]++
				}
				for id, e := range all {
					if wanted := e.Active && e.Tenant == tenant && e.Events.Match(eventType); found[id] > 1 || wanted != (found[id] == 1) {
						t.Fatalf("%v was found %d times", e, found[id])
					}
				}
			},
		})
	})
}
