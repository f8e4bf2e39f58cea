package deliverer

import (
	"sync"
	"sync/atomic"

	"github.com/hookflume/hookflume/internal/deliverer/lane"
)

// maxIdleWorkers is enough to spare a busy process the cost of growing a new stack for every request.
const maxIdleWorkers = lane.PollSize

// workers runs every job at once. The lanes bound how many there are.
type workers struct {
	do      func(*lane.Job)
	jobs    chan *lane.Job
	idle    atomic.Int32
	running sync.WaitGroup
}

func (w *workers) start(do func(*lane.Job)) { w.do, w.jobs = do, make(chan *lane.Job) }

func (w *workers) hand(job *lane.Job) {
	select {
	case w.jobs <- job:
	default:
		w.running.Go(func() { w.work(job) })
	}
}

func (w *workers) work(job *lane.Job) {
	for job != nil {
		w.do(job)
		job = nil
		if w.idle.Add(1) <= maxIdleWorkers {
			job = <-w.jobs
		}
		w.idle.Add(-1)
	}
}

// wait must come after the last call of hand.
func (w *workers) wait() {
	close(w.jobs)
	w.running.Wait()
}
