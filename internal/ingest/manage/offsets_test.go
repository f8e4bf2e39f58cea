package manage

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
)

func TestReached(t *testing.T) {
	const never = -1
	for _, c := range []struct {
		name                  string
		committed, start, end int64
		want                  bool
	}{
		{"empty and never committed", never, 0, 0, true},
		{"never committed", never, 0, 1, false},
		{"one behind", 9, 0, 10, false},
		{"level", 10, 0, 10, true},
		{"ahead", 12, 0, 10, true},
		{"all the rest has expired", 3, 10, 10, true},
	} {
		committed := kadm.OffsetResponses{}
		if c.committed != never {
			committed.Add(kadm.OffsetResponse{Offset: kadm.Offset{Topic: "t", At: c.committed}})
		}
		got := reached(committed, kadm.ListedOffsets{"t": {0: {Offset: c.start}}}, kadm.ListedOffsets{"t": {0: {Offset: c.end}}})
		if got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
