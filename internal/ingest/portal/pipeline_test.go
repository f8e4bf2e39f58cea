package portal

import (
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/store/status"
)

func TestRatesComeFromTwoReadings(t *testing.T) {
	reading := func(second int64, fanout, retrier status.Partition) status.Report {
		return status.Report{At: time.Unix(second, 0), Stages: []status.Stage{
			{Name: "fanout", Partitions: []status.Partition{fanout, fanout}}, {Name: "retrier", Partitions: []status.Partition{retrier}},
		}}
	}
	before := reading(0, status.Partition{End: 100}, status.Partition{Committed: -1, End: 50})
	now := reading(10, status.Partition{End: 200, Lag: 60}, status.Partition{Committed: 10, End: 900})
	got := newPipeline(before, now)
	if got.Published != (rate{true, 20}) || got.Fanout.Rate != (rate{true, 8}) || got.Retrier.Rate != (rate{true, 1}) {
		t.Errorf("published %v, fanout %v, retrier %v", got.Published, got.Fanout.Rate, got.Retrier.Rate)
	}
	if newPipeline(now, now).Published.Known {
		t.Error("one reading gives a rate")
	}
}
