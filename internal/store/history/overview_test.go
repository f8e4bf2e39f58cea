package history

import (
	"testing"
	"time"

	"github.com/hookflume/hookflume/internal/webhook/record"
)

func TestOverview(t *testing.T) {
	t.Parallel()
	const ms = time.Millisecond
	s, ctx := newStore(t), t.Context()
	write(t, s, knownTraffic()...)

	t.Run("endpoint hours", func(t *testing.T) {
		hours, err := s.EndpointHours(ctx, "acme", base.Add(2*time.Hour+time.Minute))
		check(t, err)
		equal(t, "endpoints", len(hours), 2)
		equal(t, "the last 4 of 24 hours", hours[endpointID(2)][20:], []Hour{
			{Start: base.Add(-time.Hour)}, {base, Tally{2, 3}}, {base.Add(time.Hour), Tally{0, 1}}, {Start: base.Add(2 * time.Hour)},
		})
	})

	t.Run("traffic", func(t *testing.T) {
		points, err := s.Traffic(ctx, base.Add(time.Minute), base.Add(3*time.Hour), time.Hour)
		check(t, err)
		equal(t, "by hour", points, []Point{
			{base, Tally{4, 5}, Latency{200 * ms, 200 * ms, 200 * ms}},
			{base.Add(time.Hour), Tally{1, 1}, Latency{30 * ms, 200 * ms, 200 * ms}},
			{Start: base.Add(2 * time.Hour)},
		})
		equal(t, "success rates", [2]float64{points[1].SuccessRate(), points[2].SuccessRate()}, [2]float64{0.5, 0})
		points, err = s.Traffic(ctx, base.Add(3*time.Minute), base.Add(5*time.Minute), time.Minute)
		check(t, err)
		equal(t, "by minute", points, []Point{
			{base.Add(3 * time.Minute), Tally{0, 1}, Latency{50 * ms, 50 * ms, 50 * ms}}, {Start: base.Add(4 * time.Minute)},
		})
		if _, err := s.Traffic(ctx, time.Time{}, base, time.Second); err == nil {
			t.Error("a series without bound was accepted")
		}
	})

	t.Run("worst endpoints", func(t *testing.T) {
		worst, err := s.WorstEndpoints(ctx, base.Add(time.Minute), 10)
		check(t, err)
		equal(t, "endpoints", worst, []EndpointSummary{
			{"acme", endpointID(2), Tally{2, 4}, Latency{200 * ms, 200 * ms, 200 * ms}},
			{"globex", endpointID(3), Tally{0, 2}, Latency{50 * ms, 50 * ms, 50 * ms}},
		})
	})

	t.Run("search", func(t *testing.T) {
		for id, want := range map[string][2]int{
			"evt_1": {2, 3}, "evt_4": {1, 0}, "' OR 1 --": {0, 0},
			deliveryID(newEvent("globex", "evt_2", 0), endpointID(3)).String(): {0, 1},
		} {
			found, err := s.Search(ctx, id, 0)
			check(t, err)
			equal(t, "events and deliveries for "+id, [2]int{len(found.Events), len(found.Deliveries)}, want)
		}
		found, err := s.Search(ctx, "evt_1", 1)
		check(t, err)
		equal(t, "the newest event", found.Events, []EventSummary{Summarize(newEvent("globex", "evt_1", 2*time.Minute))})
	})

	t.Run("counts", func(t *testing.T) {
		counts, err := s.Counts(ctx)
		check(t, err)
		equal(t, "counts", counts, Counts{Events: 6, Attempts: 11, Pending: 1, Delivered: 5, Exhausted: 2})
	})
}

func TestHourlyViewFollowsLateAttempts(t *testing.T) {
	t.Parallel()
	s := newStore(t)
	sent := func(id string) *record.Outcome {
		return progress(newEvent("acme", id, 0), endpointID(1), step{status: delivered, attempts: 1, code: 200})
	}
	expect := func(attempts, versionAndIsSummed string) {
		t.Helper()
		equal(t, "attempts", table(t, s, "SELECT attempts FROM attempts_hourly"), []string{attempts})
		equal(t, "version", table(t, s, "SELECT version, toBool(is_summed) FROM hour_versions"), []string{versionAndIsSummed})
	}
	exec(t, s, "ALTER TABLE hour_summer MODIFY REFRESH EVERY 100 YEAR APPEND") // Only sumHours runs it now.

	s.now = func() time.Time { return base.Add(time.Minute) }
	write(t, s, sent("a"))
	write(t, s, sent("b"))
	expect("2", "1 | false")
	sumHours(t, s)
	expect("2", "1 | true")

	s.now = func() time.Time { return base.Add(2 * time.Hour) }
	write(t, s, sent("b"), sent("c"))
	expect("3", "2 | false")
	sumHours(t, s)
	expect("3", "2 | true")

	exec(t, s, "TRUNCATE TABLE delivery_log") // A summed hour is read from its sums alone.
	expect("3", "2 | true")
}
