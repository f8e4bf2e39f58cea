package deliverer

import runtimemetrics "runtime/metrics"

// runnable counts the goroutines that wait to run, which tells a process that is short of CPU from slow receivers.
func runnable() int {
	sample := []runtimemetrics.Sample{{Name: "/sched/goroutines/runnable:goroutines"}}
	runtimemetrics.Read(sample)
	return int(sample[0].Value.Uint64())
}
