package fleet

import (
	"context"
	"fmt"
	"strconv"
	"strings"
)

// Metric sums the samples of a counter or gauge over all its labels.
func (c *Instance) Metric(ctx context.Context, name string) (sum float64, err error) {
	page, err := c.Get(ctx, "/metrics")
	if err != nil {
		return 0, fmt.Errorf("read the metrics of %s: %w", c.Name, err)
	}
	found := false
	for line := range strings.Lines(string(page)) {
		if strings.HasPrefix(line, name+"{") || strings.HasPrefix(line, name+" ") {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			if err != nil {
				return 0, fmt.Errorf("metric %s of %s: %w", name, c.Name, err)
			}
			sum, found = sum+value, true
		}
	}
	if !found {
		return 0, fmt.Errorf("%s has no metric %s", c.Name, name)
	}
	return sum, nil
}
