// Package chart lays out series over time as SVG paths. A page stretches the plot to any size, and sets the labels
// around it as text, so that they stay legible on a phone.
package chart

import (
	"fmt"
	"math"
	"strings"
)

// Each step is stepWidth wide, in a plot 100 high.
const (
	stepWidth = 10
	height    = 100
	barGap    = 2
	// leastBar keeps one failure among thousands of successes in sight.
	leastBar = 2
)

// Step is one stretch of time.
type Step struct {
	// Label goes on the axis, and Title shows under the pointer.
	Label, Title string
	// Values has one for each series, or none if nothing was measured.
	Values []float64
}

// Column is the part of the plot that a step takes.
type Column struct {
	X, Width int
	Title    string
}

// Chart is ready for a template.
type Chart struct {
	Width int
	// Filled tells bars from lines.
	Filled bool
	// Paths has one for each series, and none if there is nothing to draw.
	Paths   []string
	Columns []Column
	// Scale labels the top, middle and bottom of the plot, and Times its left, middle and right.
	Scale, Times []string
}

// Bars stacks counts, the first series at the bottom.
func Bars(steps []Step, format func(float64) string) Chart {
	most := 0.0
	for _, step := range steps {
		sum := 0.0
		for _, value := range step.Values {
			sum += value
		}
		most = max(most, sum)
	}
	top := roundUp(max(most, 2))
	c := frame(steps, top, format)
	c.Filled = true
	for i, step := range steps {
		y := float64(height)
		for series, value := range step.Values {
			if value > 0 {
				tall := max(value/top*height, leastBar)
				y = max(y-tall, 0)
				c.draw(series, "M%d %.1fh%dv%.1fh-%[3]dz", i*stepWidth+barGap/2, y, stepWidth-barGap, tall)
			}
		}
	}
	return c
}

// Lines draws each series as a line, broken where nothing was measured. The scale reaches at least leastTop.
func Lines(steps []Step, leastTop float64, format func(float64) string) Chart {
	most := leastTop
	for _, step := range steps {
		for _, value := range step.Values {
			most = max(most, value)
		}
	}
	top := roundUp(most)
	c := frame(steps, top, format)
	for i, step := range steps {
		for series, value := range step.Values {
			x, y := i*stepWidth+stepWidth/2, height-value/top*height
			if i > 0 && series < len(steps[i-1].Values) {
				c.draw(series, "L%d %.1f", x, y)
			} else {
				c.draw(series, "M%d %.1fh1", x-1, y) // a dot, should it stand alone
			}
		}
	}
	return c
}

func frame(steps []Step, top float64, format func(float64) string) Chart {
	c := Chart{Width: len(steps) * stepWidth, Scale: []string{format(top), format(top / 2), format(0)}}
	for i, step := range steps {
		c.Columns = append(c.Columns, Column{X: i * stepWidth, Width: stepWidth, Title: step.Title})
	}
	if n := len(steps); n > 0 {
		c.Times = []string{steps[0].Label, steps[n/2].Label, steps[n-1].Label}
	}
	return c
}

func (c *Chart) draw(series int, format string, args ...any) {
	for len(c.Paths) <= series {
		c.Paths = append(c.Paths, "")
	}
	c.Paths[series] += strings.ReplaceAll(fmt.Sprintf(format, args...), ".0", "")
}

// roundUp returns the next number whose half is round too.
func roundUp(value float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(value)))
	for _, digit := range []float64{1, 2, 4, 6, 8} {
		if value <= digit*power {
			return digit * power
		}
	}
	return 10 * power
}
