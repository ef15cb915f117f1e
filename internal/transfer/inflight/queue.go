package inflight

// Queue runs jobs one after another in the background, in the order they were added.
// Only one goroutine may add to it.
type Queue struct {
	last chan struct{}
}

// Add returns at once. The channel is closed when job has returned.
func (q *Queue) Add(job func()) <-chan struct{} {
	before, done := q.last, make(chan struct{})
	q.last = done
	go func() {
		defer close(done)
		if before != nil {
			<-before
		}
		job()
	}()
	return done
}
