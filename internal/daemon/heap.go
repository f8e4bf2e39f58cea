package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// heapFloor is the size up to which the heap may grow between collections, however little of it is live. A stage keeps
// little and allocates fast, so at the runtime's own pace it would collect many times a second.
const heapFloor = 52 << 20

// leastPercent is how much a heap beyond the floor may grow. It is mostly payloads, which cost the collector little.
const leastPercent = 70

// keepHeapFloor sets the collector's pace after every collection, unless the operator has chosen one.
func keepHeapFloor() {
	if os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/gc/scan/globals:bytes"}}
	metrics.Read(samples)
	debug.SetGCPercent(gcPercent(samples[0].Value.Uint64(), samples[1].Value.Uint64()+samples[2].Value.Uint64()))
	runtime.AddCleanup(new(*int), func(struct{}) { keepHeapFloor() }, struct{}{})
}

// gcPercent solves the runtime's goal, live + (live + roots) * percent / 100, for the floor.
func gcPercent(live, roots uint64) int {
	const leastBase = 4 << 20 // the runtime's own least goal, which it also scales by the percentage
	return int(max(leastPercent, 100*(heapFloor-min(live, heapFloor))/max(live+roots, leastBase)))
}
