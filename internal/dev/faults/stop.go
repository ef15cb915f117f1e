package faults

import (
	"errors"
	"sync"
)

// ErrInjected is what an operation that was made to fail returns.
var ErrInjected = errors.New("injected failure")

// Stop makes one operation of a run go wrong.
type Stop struct {
	// At counts the run's operations from 0.
	At int
	// Lands lets that operation take effect although it is reported as failed.
	Lands bool
	// Survives lets the later ones through. Without it the run is as good as dead.
	Survives bool
	// Then, if set, is called at that moment.
	Then func()

	mu   sync.Mutex
	seen int
	met  *Op
}

// Gate is a Gate.
func (s *Stop) Gate(op Op, do func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.seen
	if s.seen++; n < s.At || n > s.At && s.Survives {
		return do()
	}
	if n == s.At {
		if s.met = &op; s.Lands {
			_ = do() // The reply is lost.
		}
		if s.Then != nil {
			s.Then()
		}
	}
	return ErrInjected
}

// Met returns the operation that went wrong, or nil if the run ended before it.
func (s *Stop) Met() *Op {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.met
}
