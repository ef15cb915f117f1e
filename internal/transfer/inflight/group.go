package inflight

import "sync"

// Group waits for background work and keeps its first error. Unlike a WaitGroup it may
// be waited on while work is still added, and unlike an errgroup it cancels nothing.
type Group struct {
	mu      sync.Mutex
	running int
	idle    chan struct{}
	err     error
}

// Go runs work in a new goroutine.
func (g *Group) Go(work func() error) {
	g.mu.Lock()
	if g.running++; g.running == 1 {
		g.idle = make(chan struct{})
	}
	g.mu.Unlock()
	go func() {
		err := work()
		g.mu.Lock()
		defer g.mu.Unlock()
		if g.err == nil {
			g.err = err
		}
		if g.running--; g.running == 0 {
			close(g.idle)
		}
	}()
}

// Err returns the first error so far.
func (g *Group) Err() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.err
}

// Wait returns the first error once nothing is running.
func (g *Group) Wait() error {
	g.mu.Lock()
	idle := g.idle
	g.mu.Unlock()
	if idle != nil {
		<-idle
	}
	return g.Err()
}
