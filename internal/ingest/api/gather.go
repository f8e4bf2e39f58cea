package api

import (
	"sync"
	"time"
)

// GatherTime is the linger of the publishing client: the most that a request waits for others to share its write.
const GatherTime = 10 * time.Millisecond

const (
	// crowd is how many other requests an arrival must usually find waiting, for gathering to be worth any delay.
	crowd = 2
	// enoughEvents make a write worth its cost by themselves.
	enoughEvents = 64
)

// gatherer lets concurrent requests share one write to Kafka, whose cost to the broker is mostly per request.
//
// It waits only for as many requests as have lately been open together. So a lone publisher is never delayed, and a
// fixed number of publishers, each waiting for its answer, go on together as soon as the last has arrived.
type gatherer struct {
	mu sync.Mutex
	// open counts the requests that wait for Kafka, and usual is a moving average of how many each new one found.
	open  int
	usual float64
	// The requests and events that have gathered since the given time.
	requests, events int
	since            time.Time
}

// join adds a request whose events the client has, and reports whether to send what has gathered. Leave must follow.
func (g *gatherer) join(events int, now time.Time) (send bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if idle := now.Sub(g.since); g.requests == 0 || idle >= GatherTime {
		if g.requests, g.events, g.since = 0, 0, now; idle > 10*GatherTime {
			g.usual = 0 // the crowd has gone
		}
	}
	g.usual += (float64(g.open) - g.usual) / 32
	g.open, g.requests, g.events = g.open+1, g.requests+1, g.events+events
	if send = g.usual < crowd || float64(g.requests) >= 2*g.usual || g.events >= enoughEvents; send {
		g.requests = 0
	}
	return send
}

func (g *gatherer) leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.open--
}
