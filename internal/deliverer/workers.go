package deliverer

import (
	"sync"

	"github.com/hookflume/hookflume/internal/deliverer/lane"
)

// maxIdleWorkers is enough to spare a busy process the cost of growing a new stack for every request.
const maxIdleWorkers = lane.PollSize

// workers runs every job at once. The lanes bound how many there are.
type workers struct {
	do      func(*lane.Job)
	running sync.WaitGroup

	mu sync.Mutex
	// idle is a stack, so that a job goes to the worker whose memory is most likely to be in the CPU's cache.
	idle  []chan<- *lane.Job
	ended bool
}

func (w *workers) start(do func(*lane.Job)) { w.do = do }

func (w *workers) hand(job *lane.Job) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if last := len(w.idle) - 1; last >= 0 {
		w.idle[last] <- job
		w.idle = w.idle[:last]
	} else {
		w.running.Go(func() { w.work(job) })
	}
}

func (w *workers) work(job *lane.Job) {
	jobs := make(chan *lane.Job, 1)
	for ; job != nil; job = <-jobs {
		if w.do(job); !w.rest(jobs) {
			return
		}
	}
}

// rest reports whether the worker is to wait for another job.
func (w *workers) rest(jobs chan<- *lane.Job) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ended || len(w.idle) == maxIdleWorkers {
		return false
	}
	w.idle = append(w.idle, jobs)
	return true
}

// wait must come after the last call of hand.
func (w *workers) wait() {
	w.mu.Lock()
	for _, jobs := range w.idle {
		close(jobs)
	}
	w.idle, w.ended = nil, true
	w.mu.Unlock()
	w.running.Wait()
}
