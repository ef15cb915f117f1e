package inflight

import (
	"sync"
	"time"
)

const (
	// Only a request of this size says much about a connection.
	gaugedBytes = 2 << 20
	// Between these speeds, in bytes a second, a connection may be slow on a link that is not.
	slowest, fastest = 4e6, 20e6
)

// Gauge finds out whether uploads need more connections than their memory usually allows. Those to
// a far store do: each is held back by its round trip, and not by the others. It is safe for concurrent use.
type Gauge struct {
	mu sync.Mutex
	// before is the speed of the connection that started the trial, or 0.
	before float64
	// failed is set once more connections have only shared the same link.
	failed bool
}

// Wide reports whether to use more connections.
func (g *Gauge) Wide() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.before > 0 && !g.failed
}

// Note takes the time of one upload.
func (g *Gauge) Note(bytes int, took time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch speed := float64(bytes) / took.Seconds(); {
	case bytes < gaugedBytes:
	case g.before > 0:
		g.failed = g.failed || speed < g.before/2
	case speed > slowest && speed < fastest:
		g.before = speed
	}
}
