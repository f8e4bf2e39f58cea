package bench

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
)

// Report is what one run measured. Figures that its scenario does not measure are 0 or absent.
type Report struct {
	Scenario string `json:"scenario"`
	// Kafka is apache, embedded or given.
	Kafka string `json:"kafka"`
	Cores int    `json:"cores"`

	Deliveries          int64   `json:"deliveries"`
	DeliveriesPerSecond float64 `json:"deliveries_per_second"`
	BarePerSecond       float64 `json:"bare_per_second"`
	Ratio               float64 `json:"ratio"`
	Latency
	Lost     int64 `json:"lost"`
	Repeated int64 `json:"repeated"`

	StartupSeconds  float64 `json:"startup_seconds"`
	HistorySeconds  float64 `json:"history_seconds,omitzero"`
	BytesPerAttempt float64 `json:"bytes_per_attempt,omitzero"`
	BytesPerEvent   float64 `json:"bytes_per_event,omitzero"`

	CPUPerThousand Figures    `json:"cpu_ms_per_1000,omitempty"`
	PeakMB         Figures    `json:"peak_mb,omitempty"`
	IdlePercent    Figures    `json:"idle_cpu_percent,omitempty"`
	DrainPerSecond Figures    `json:"drain_per_second,omitempty"`
	FormsPerSecond Figures    `json:"forms_per_second,omitempty"`
	FormRatios     Figures    `json:"form_ratios,omitempty"`
	Isolation      *Isolation `json:"isolation,omitempty"`
	Bursts         []Burst    `json:"bursts,omitempty"`
	// UnbatchedPerSecond is for the receiver that got DeliveriesPerSecond in batches.
	UnbatchedPerSecond float64 `json:"unbatched_per_second,omitzero"`
	// WeightRatio is the deliveries of a tenant of weight 3 for each of one of weight 1.
	WeightRatio float64 `json:"weight_ratio,omitzero"`
}

// Latency is from the start of the publishing request to arrival at the receiver.
type Latency struct {
	P50 float64 `json:"p50_ms"`
	P99 float64 `json:"p99_ms"`
	Max float64 `json:"max_ms"`
}

func (l Latency) String() string {
	return fmt.Sprintf("p50 %.1f ms, p99 %.1f ms, most %.0f ms", l.P50, l.P99, l.Max)
}

// Isolation has the healthy endpoints' latency in the phases before the last, whose own is the report's.
type Isolation struct {
	Calm    Latency `json:"calm"`
	Onset   Latency `json:"onset"`
	Piling  Latency `json:"piling,omitzero"`
	Waiting int64   `json:"waiting"`
}

// Burst is how one kind of burst drained, and what the quiet tenants saw meanwhile.
type Burst struct {
	Kind           string  `json:"kind"`
	AlonePerSecond float64 `json:"alone_per_second"`
	PerSecond      float64 `json:"per_second"`
	Quiet          Latency `json:"quiet"`
	// WorstSecond is the quiet tenants' p99 in the second in which it was highest.
	WorstSecond float64 `json:"worst_second_p99_ms"`
}

func (b Burst) String() string {
	alone := fmt.Sprintf("%s: %.0f a second alone", b.Kind, b.AlonePerSecond)
	if b.PerSecond == 0 {
		return alone
	}
	return fmt.Sprintf("%s, %.0f (%.2f) beside the quiet tenants, who had %s; p99 of their worst second %.0f ms",
		alone, b.PerSecond, b.PerSecond/b.AlonePerSecond, b.Quiet, b.WorstSecond)
}

// Figures has a number for each stage or server.
type Figures map[string]float64

func (f Figures) since(before Figures, scale float64) Figures {
	growth := Figures{}
	for name, value := range f {
		growth[name] = round((value - before[name]) * scale)
	}
	return growth
}

func (f Figures) String() string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(f)) {
		parts = append(parts, fmt.Sprintf("%s %g", name, f[name]))
	}
	return strings.Join(parts, ", ")
}

func round(x float64) float64 { return math.Round(x*100) / 100 }

func (r *Report) print(out io.Writer) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	line := func(measured bool, label, format string, args ...any) {
		if measured {
			fmt.Fprintf(table, "%s\t%s\n", label, fmt.Sprintf(format, args...))
		}
	}
	line(true, "\nScenario", "%s, on %d cores, Kafka: %s", r.Scenario, r.Cores, r.Kafka)
	line(r.UnbatchedPerSecond > 0, "In batches of 100", "%.0f a second", r.DeliveriesPerSecond)
	line(r.DeliveriesPerSecond > 0 && r.UnbatchedPerSecond == 0, "Top rate", "%.0f deliveries a second, over %d", r.DeliveriesPerSecond, r.Deliveries)
	line(r.Ratio > 0, "Bare HTTP loop", "%.0f a second, so the ratio is %.2f", r.BarePerSecond, r.Ratio)
	line(len(r.FormsPerSecond) > 0, "Deliveries a second", "%s", r.FormsPerSecond)
	line(len(r.FormRatios) > 0, "  against the envelope", "%s", r.FormRatios)
	if i := r.Isolation; i != nil {
		line(true, "Latency when calm", "%s", i.Calm)
		line(true, "  as endpoints go bad", "%s", i.Onset)
		line(i.Piling.Max > 0, "  while piling up", "%s", i.Piling)
		line(true, fmt.Sprintf("  with %d waiting", i.Waiting), "%s", r.Latency)
	} else {
		line(r.Max > 0, "Publish to receipt", "%s", r.Latency)
	}
	for _, b := range r.Bursts {
		line(true, "Burst", "%s", b)
	}
	line(r.UnbatchedPerSecond > 0, "Without batches", "%.0f a second", r.UnbatchedPerSecond)
	line(r.WeightRatio > 0, "Weights 1 and 3", "got 1 to %.2f", r.WeightRatio)
	line(true, "Lost, repeated", "%d, %d", r.Lost, r.Repeated)
	line(r.HistorySeconds > 0, "History complete", "%.2f s after the last receipt", r.HistorySeconds)
	line(r.BytesPerAttempt > 0, "Stored in ClickHouse", "%.0f bytes an attempt, %.0f an event", r.BytesPerAttempt, r.BytesPerEvent)
	line(true, "Stages ready after", "%.2f s", r.StartupSeconds)
	line(len(r.CPUPerThousand) > 0, "CPU ms per 1,000", "%s", r.CPUPerThousand)
	line(len(r.DrainPerSecond) > 0, "Lag drained a second", "%s", r.DrainPerSecond)
	line(len(r.PeakMB) > 0, "Peak resident MB", "%s", r.PeakMB)
	line(len(r.IdlePercent) > 0, "Idle, % of a core", "%s", r.IdlePercent)
	return table.Flush()
}
