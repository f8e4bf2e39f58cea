package monitor

import (
	"sync"

	"github.com/prometheus/client_golang/prometheus"
)

// ledger is a registry that knows what it holds, in order.
type ledger struct {
	*prometheus.Registry
	mu   sync.Mutex
	held []prometheus.Collector
}

func (l *ledger) Register(c prometheus.Collector) error {
	if err := l.Registry.Register(c); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held = append(l.held, c)
	return nil
}

// Mark returns a function that removes the metrics made since, so that a stage can start again in the same process.
func (m *Monitor) Mark() (reset func()) {
	l := m.registry
	l.mu.Lock()
	defer l.mu.Unlock()
	kept := len(l.held)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		for _, c := range l.held[kept:] {
			l.Unregister(c)
		}
		clear(l.held[kept:])
		l.held = l.held[:kept]
	}
}
