package objectservice

import (
	"context"
	"sync"
	"time"
)

const (
	firstSlice    = 500 << 10
	smallestSlice = 64 << 10
	largestSlice  = 16 << 20
	fewestSlices  = 2
	mostSlices    = 4
	quickSlice    = 22 * time.Second
	slowSlice     = 30 * time.Second
)

// pacer fits the size and number of slices to the link, so that a lost connection
// costs about half a minute of sending at most.
type pacer struct {
	mu       sync.Mutex
	size     int
	width    int
	flying   int
	finished chan struct{} // closed and replaced whenever a slice ends
}

func newPacer() *pacer {
	return &pacer{size: firstSlice, width: fewestSlices, finished: make(chan struct{})}
}

// start waits for a turn, which finish ends, and returns how large the slice may be.
func (p *pacer) start(ctx context.Context) (int, error) {
	for ctx.Err() == nil {
		p.mu.Lock()
		size, finished, free := p.size, p.finished, p.flying < p.width
		if free {
			p.flying++
		}
		p.mu.Unlock()
		if free {
			return size, nil
		}
		select {
		case <-finished:
		case <-ctx.Done():
		}
	}
	return 0, ctx.Err()
}

func (p *pacer) finish(size int, took time.Duration, arrived bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case took > slowSlice:
		p.size = max(p.size*3/4, smallestSlice)
		p.width = max(p.width-1, fewestSlices)
	case took < quickSlice && arrived:
		// Growth aims between the two bounds, and goes by the slice that was measured:
		// a short one says little about a full one.
		growth := min(2, (quickSlice+slowSlice).Seconds()/2/took.Seconds())
		p.size = min(max(p.size, int(float64(size)*growth)), largestSlice)
		p.width = min(p.width+1, mostSlices)
	}
	p.flying--
	close(p.finished)
	p.finished = make(chan struct{})
}
