package lane

// cpuLimit holds the open requests to as many as the process can attend to.
//
// Without it a burst opens thousands, which then wait for the CPU in no useful order: every tenant's requests become
// slow, and each gets a part of the CPU by its number of endpoints. With it they wait in their lanes, and go by turns.
type cpuLimit struct {
	// target is how many goroutines may wait to run, and runnable is a moving average of how many do.
	target, runnable float64
	// least is the target while few requests are open.
	least int
	// limit is in slots. step is how much it last rose while the CPU had time to spare.
	limit, step int
	// reached means that it has held a request back since the last sweep.
	reached bool
}

func newCPULimit(cores int) cpuLimit {
	c := cpuLimit{target: float64(12 * cores), least: 12 * cores}
	c.limit = c.headroom()
	return c
}

// headroom is how many more requests can be opened at once without a look at the CPU.
func (c *cpuLimit) headroom() int { return 8 * c.least }

// busy means that the CPU, and not the receivers, is what holds requests up.
func (c *cpuLimit) busy() bool { return c.runnable > c.target/3 }

// adjust moves the limit by the goroutines that are too many or too few. It does not halve, since most of the open
// requests may be waiting for slow receivers and cost nothing. Remote is how many do.
func (c *cpuLimit) adjust(runnable, open, remote int) {
	c.runnable += (float64(runnable) - c.runnable) / 4
	// Thousands of requests to slow receivers end in waves. A wait for the CPU is harmless while it is a small part of theirs.
	// Requests that are slow only because so many are open must not count, or each rise would justify the next.
	c.target = float64(max(c.least, remote/8))
	spare := int(c.target - c.runnable)
	switch {
	case spare < 0 && remote > c.headroom() && float64(runnable) <= c.target:
		// A wave has passed, and only the average remembers it. Following the open requests down would empty the slots.
	case spare < 0:
		c.limit, c.step = max(min(c.limit, open)+spare/2, 2*c.least), 0
	case !c.reached:
		c.limit, c.step = open+c.headroom(), 0
	case c.busy():
		c.limit, c.step = max(c.limit, open)+spare/2+1, 0
	default:
		c.step = min(max(2*c.step, c.least), 8*c.headroom())
		c.limit = max(c.limit, open) + c.step
	}
	c.reached = false
}
