package deliverer

import (
	"runtime"
	runtimemetrics "runtime/metrics"
	"sync"
)

// cpuWatch tells a process that is short of CPU from receivers that are slow, by how many goroutines wait to run.
type cpuWatch struct {
	mu       sync.Mutex
	sample   []runtimemetrics.Sample
	runnable float64
}

func newCPUWatch() *cpuWatch {
	return &cpuWatch{sample: []runtimemetrics.Sample{{Name: "/sched/goroutines/runnable:goroutines"}}}
}

// busy takes a sample, and judges by a moving average.
func (w *cpuWatch) busy() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	runtimemetrics.Read(w.sample)
	w.runnable += (float64(w.sample[0].Value.Uint64()) - w.runnable) / 8
	return w.runnable > float64(4*runtime.GOMAXPROCS(0))
}
