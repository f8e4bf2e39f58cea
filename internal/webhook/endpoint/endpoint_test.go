package endpoint

import (
	"bytes"
	"reflect"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/hookflume/hookflume/internal/store/keyring"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

func TestCredentialsOpenOnlyForTheirEndpoint(t *testing.T) {
	keys, err := keyring.New(keyring.Generate(), nil)
	if err != nil {
		t.Fatal(err)
	}
	want := Credentials{
		Secrets: profile.Secrets{Current: "new-secret", Previous: "old-secret", PreviousUntil: time.Unix(1800000000, 0).UTC()},
		Headers: map[string]string{"Authorization": "Bearer token"},
	}
	e := Endpoint{ID: uuid.New()}
	if err := e.Seal(keys, want); err != nil || bytes.Contains(e.Sealed, []byte("secret")) {
		t.Fatalf("sealed as %q, %v", e.Sealed, err)
	}
	if got, err := e.Open(keys); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	other := Endpoint{ID: uuid.New(), Sealed: e.Sealed}
	if _, err := other.Open(keys); err == nil {
		t.Error("another endpoint opened them")
	}
}

func TestStartCovers(t *testing.T) {
	id, at := uuid.New(), time.Now()
	early, late := at.Add(-time.Hour), at.Add(time.Hour)
	start := Start{At: at, Topics: []TopicEnd{{Topic: "events", ID: id, Offsets: []int64{10, 0}}}}
	for name, c := range map[string]struct {
		position Position
		want     bool
	}{
		"before, whatever its clock": {Position{"events", id, 0, 9, late}, false},
		"after, whatever its clock":  {Position{"events", id, 0, 10, early}, true},
		"a partition added since":    {Position{"events", id, 2, 0, early}, true},
		"the topic made anew":        {Position{"events", uuid.New(), 0, 0, late}, true},
		"a new source, old record":   {Position{"outbox", id, 0, 99, early}, false},
		"a new source, new record":   {Position{"outbox", id, 0, 99, late}, true},
	} {
		if got := start.Covers(c.position); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
