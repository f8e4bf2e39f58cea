package fleet

import (
	"context"
	"fmt"
	"strconv"
	"strings"
)

// Metric sums the samples of a counter or gauge over all its labels.
func (c *Instance) Metric(ctx context.Context, name string) (float64, error) {
	values, err := c.Metrics(ctx, name)
	if err != nil {
		return 0, err
	}
	return values[0], nil
}

// Metrics is Metric for several names, from one scrape.
func (c *Instance) Metrics(ctx context.Context, names ...string) ([]float64, error) {
	page, err := c.Get(ctx, "/metrics")
	if err != nil {
		return nil, fmt.Errorf("read the metrics of %s: %w", c.Name, err)
	}
	values := make([]float64, len(names))
	for i, name := range names {
		if values[i], err = c.sum(page, name); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func (c *Instance) sum(page []byte, name string) (sum float64, err error) {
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
