// Package tier knows the retry tiers, and which one a failed attempt goes to.
package tier

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Settings is shared by every program that must agree on the tiers.
type Settings struct {
	RetryTiers Tiers `default:"1m,5m,30m,2h,12h" help:"Delay before each retry. Each delay has its own topic, and the last one repeats."`
}

// Tier is one fixed delay. Its name, the delay as the operator spelled it, ends the name of its topic.
type Tier struct {
	Name  string
	Delay time.Duration
}

// Parse reads a tier's name.
func Parse(name string) (Tier, error) {
	delay, err := time.ParseDuration(name)
	if err != nil || delay < time.Millisecond || strings.ContainsAny(name, "+µμ") {
		return Tier{}, fmt.Errorf("%q is not a delay of 1ms or more, such as 30s, 5m or 12h", name)
	}
	return Tier{Name: name, Delay: delay}, nil
}

// Tiers holds the tier of the first retry, of the second, and so on. It is never empty.
type Tiers []Tier

// UnmarshalText reads a list such as "1m,5m,30m".
func (ts *Tiers) UnmarshalText(text []byte) error {
	*ts = nil
	for name := range strings.SplitSeq(string(text), ",") {
		t, err := Parse(strings.TrimSpace(name))
		if err != nil {
			return err
		}
		*ts = append(*ts, t)
	}
	return nil
}

func (ts Tiers) String() string {
	names := make([]string, len(ts))
	for i, t := range ts {
		names[i] = t.Name
	}
	return strings.Join(names, ",")
}

// Distinct lists each tier once, shortest first.
func (ts Tiers) Distinct() Tiers {
	sorted := slices.SortedFunc(slices.Values(ts), func(a, b Tier) int {
		return cmp.Or(cmp.Compare(a.Delay, b.Delay), cmp.Compare(a.Name, b.Name))
	})
	return slices.Compact(sorted)
}

// After picks the tier for a delivery that has failed the given number of attempts. A Retry-After longer than that
// tier's delay picks the shortest tier that does not undercut it, or else the longest.
func (ts Tiers) After(attempts int, retryAfter time.Duration) Tier {
	picked := ts[min(max(attempts, 1), len(ts))-1]
	if retryAfter <= picked.Delay {
		return picked
	}
	for _, picked = range ts.Distinct() {
		if picked.Delay >= retryAfter {
			break
		}
	}
	return picked
}
