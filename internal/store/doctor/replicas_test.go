package doctor

import (
	"io"
	"strings"
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/store/history"
)

func TestReplicaFindings(t *testing.T) {
	t.Parallel()
	with := func(table history.ReplicatedTable) history.Replica {
		return history.Replica{Host: "b:9000", Tables: map[string]history.ReplicatedTable{"delivery_log": table}}
	}
	healthy := with(history.ReplicatedTable{Total: 2, Active: 2})
	for says, c := range map[string]struct {
		replica history.Replica
		level   Level
	}{
		"up to date":       {healthy, OK},
		"does not answer":  {history.Replica{Err: io.EOF}, Warning},
		"lacks tables":     {history.Replica{}, Fault},
		"separate tables":  {with(history.ReplicatedTable{Path: "/other", Total: 1, Active: 1}), Fault},
		"read-only":        {with(history.ReplicatedTable{ReadOnly: true}), Fault},
		"needs a majority": {with(history.ReplicatedTable{Total: 2, Active: 1}), Fault},
		"2 of 3":           {with(history.ReplicatedTable{Total: 3, Active: 2}), Warning},
		"behind":           {with(history.ReplicatedTable{Total: 2, Active: 2, Delay: time.Hour}), Warning},
	} {
		var found notes
		if found.replica(c.replica, healthy); found[0].Level != c.level || !strings.Contains(found[0].Message, says) {
			t.Errorf("found %+v, want %s: %s", found, c.level, says)
		}
	}
}
