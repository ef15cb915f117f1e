package faults

import "sync"

// Pause holds up all the requests of a run once, while something else happens.
// It counts changes first, because the order of two runs matters most around those.
type Pause struct {
	// Changes is how many changes the run makes before the pause.
	Changes int
	// Reads is how many other operations may follow those. The pause comes before the next change in any case.
	Reads int
	// Meanwhile is called during the pause, with the operation that has to wait.
	Meanwhile func(Op)

	mu   sync.Mutex
	over bool
}

// Gate is a Gate.
func (p *Pause) Gate(op Op, do func() error) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.over:
	case p.Changes > 0:
		if op.Changes() {
			p.Changes--
		}
	case p.Reads > 0 && !op.Changes():
		p.Reads--
	default:
		p.over = true
		p.Meanwhile(op)
	}
	return do()
}
