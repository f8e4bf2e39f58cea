package portal

import (
	"fmt"
	"time"

	"github.com/hookflume/hookflume/internal/ingest/portal/chart"
	"github.com/hookflume/hookflume/internal/store/history"
)

const (
	clockLayout = "15:04"
	dayLayout   = "2 Jan"
)

// activity is attempts over time.
type activity struct {
	history.Tally
	Chart chart.Chart
}

// Attempts counts successes and failures together.
func (a activity) Attempts() int64 { return a.Successes + a.Failures }

func newActivity(points []history.Point, layout string) activity {
	var a activity
	a.Chart = chart.Bars(steps(points, layout, func(p history.Point) (string, []float64) {
		a.Successes, a.Failures = a.Successes+p.Successes, a.Failures+p.Failures
		return fmt.Sprintf("%s succeeded, %s failed", count(p.Successes), count(p.Failures)), []float64{float64(p.Successes), float64(p.Failures)}
	}), compact)
	return a
}

func hourlyActivity(hours []history.Hour) activity {
	points := make([]history.Point, len(hours))
	for i, hour := range hours {
		points[i] = history.Point{Start: hour.Start, Tally: hour.Tally}
	}
	return newActivity(points, clockLayout)
}

func successChart(points []history.Point, layout string) chart.Chart {
	return chart.Lines(steps(points, layout, func(p history.Point) (string, []float64) {
		return percent(100*p.SuccessRate()) + " succeeded", []float64{100 * p.SuccessRate()}
	}), 100, percent)
}

func latencyChart(points []history.Point, layout string) chart.Chart {
	millis := func(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
	return chart.Lines(steps(points, layout, func(p history.Point) (string, []float64) {
		return fmt.Sprintf("median %s, p95 %s, p99 %s", duration(p.P50), duration(p.P95), duration(p.P99)),
			[]float64{millis(p.P50), millis(p.P95), millis(p.P99)}
	}), 2, func(n float64) string { return duration(time.Duration(n * float64(time.Millisecond))) })
}

// steps calls measure for the points that had an attempt.
func steps(points []history.Point, layout string, measure func(history.Point) (string, []float64)) []chart.Step {
	all := make([]chart.Step, len(points))
	for i, p := range points {
		said := "no attempts"
		if p.Successes+p.Failures > 0 {
			said, all[i].Values = measure(p)
		}
		all[i].Label, all[i].Title = p.Start.UTC().Format(layout), p.Start.UTC().Format(dayLayout+", "+clockLayout+" UTC: ")+said
	}
	return all
}
