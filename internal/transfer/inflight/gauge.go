package inflight

import (
	"sync"
	"time"
)

const (
	// GaugedBytes is the least size of a request that says much about a connection.
	GaugedBytes = 2 << 20
	// Between these speeds, in bytes a second, a connection may be slow on a link that is not.
	slowest, fastest = 4e6, 20e6
	// firstRest is how many uploads at the former speed lead to a second trial. Each further trial waits for twice as many.
	firstRest = 4
)

// Gauge finds out whether uploads need more connections than their memory usually allows. Those to
// a far store do: each is held back by its round trip, and not by the others. It is safe for concurrent use.
type Gauge struct {
	mu       sync.Mutex
	measured bool
	// before is the speed of the connection that started the first trial, or 0.
	before float64
	// failures counts the trials in which more connections only shared the same link.
	// The memory may be spent on fewer and larger uploads later, so a trial follows after rest more of them.
	failures, rest int
}

// Measured reports whether any upload has been large enough to go by.
func (g *Gauge) Measured() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.measured
}

// Wide reports whether to use more connections.
func (g *Gauge) Wide() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.before > 0 && g.rest == 0
}

// Note takes the time of one upload.
func (g *Gauge) Note(bytes int, took time.Duration) {
	if bytes < GaugedBytes {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.measured = true
	switch speed := float64(bytes) / took.Seconds(); {
	case g.before == 0:
		if speed > slowest && speed < fastest {
			g.before = speed
		}
	case g.rest > 0:
		if speed > 0.9*g.before {
			g.rest--
		}
	case speed < g.before/2:
		g.rest = firstRest << min(g.failures, 10)
		g.failures++
	}
}
