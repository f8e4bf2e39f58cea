package chart_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/hookflume/hookflume/internal/ingest/portal/chart"
)

func plain(n float64) string { return fmt.Sprint(n) }

func TestBarsStackAndKeepOneFailureInSight(t *testing.T) {
	c := chart.Bars([]chart.Step{{Values: []float64{3000, 1}}, {}, {Values: []float64{0, 1000}}}, plain)
	if want := []string{"M1 25h8v75h-8z", "M1 23h8v2h-8zM21 75h8v25h-8z"}; !slices.Equal(c.Paths, want) {
		t.Errorf("the paths are %q", c.Paths)
	}
	if !slices.Equal(c.Scale, []string{"4000", "2000", "0"}) {
		t.Errorf("the scale is %q", c.Scale)
	}
}

func TestLinesBreakWhereNothingWasMeasured(t *testing.T) {
	c := chart.Lines([]chart.Step{{Values: []float64{50}}, {Values: []float64{0}}, {}, {Values: []float64{80}}}, 100, plain)
	if !slices.Equal(c.Paths, []string{"M4 50h1L15 100M34 20h1"}) {
		t.Errorf("the paths are %q", c.Paths)
	}
	if len(chart.Lines(nil, 1, plain).Paths)+len(chart.Bars(make([]chart.Step, 3), plain).Paths) != 0 {
		t.Error("something is drawn of nothing")
	}
}
