package faults

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
)

// Schedule lets several runs use their stores one operation at a time, in an order that
// follows from a seed. Only what one run does at once is left to the Go scheduler.
type Schedule struct {
	Seed uint64
	// Sleeps is how many times at most a run falls asleep, just before an operation, until
	// the others have ended or are asleep too. Asleep, if set, is called each time.
	Sleeps int
	Asleep func()

	mu     sync.Mutex
	turned *sync.Cond
	random *rand.Rand
	// The chance that the turn passes is one in patience, and higher around a change,
	// which is where the order matters.
	patience      int
	turn          int
	changed       bool
	awake, asleep []int
	trace         []event
}

type event struct {
	run int
	op  Op
	err error
}

// Run returns when all the runs have. No run may wait for another.
func (s *Schedule) Run(runs ...func(Gate)) {
	s.turned, s.random = sync.NewCond(&s.mu), rand.New(rand.NewPCG(s.Seed, 1))
	s.patience, s.awake = 4<<s.random.IntN(6), s.random.Perm(len(runs))
	s.pass()
	var all sync.WaitGroup
	for i, run := range runs {
		all.Go(func() {
			defer s.end(i)
			run(func(op Op, do func() error) error { return s.step(i, op, do) })
		})
	}
	all.Wait()
}

func (s *Schedule) await(run int) {
	for s.turn != run {
		s.turned.Wait()
	}
}

func (s *Schedule) step(run int, op Op, do func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.await(run)
	odds := s.patience
	if op.Changes() || s.changed {
		odds = max(odds/6, 2)
	}
	if s.random.IntN(odds) == 0 {
		if s.Sleeps > 0 && s.random.IntN(1+128/s.patience) == 0 {
			s.sleep(run)
		}
		s.pass()
		s.await(run)
	}
	err := do()
	s.changed, s.trace = op.Changes(), append(s.trace, event{run, op, err})
	return err
}

func (s *Schedule) sleep(run int) {
	s.Sleeps--
	s.retire(run)
	s.asleep, s.trace = append(s.asleep, run), append(s.trace, event{run: run, op: Op{Kind: "sleep"}})
	if s.Asleep != nil {
		s.Asleep()
	}
}

func (s *Schedule) retire(run int) {
	s.awake = slices.DeleteFunc(s.awake, func(i int) bool { return i == run })
}

func (s *Schedule) end(run int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.await(run)
	s.retire(run)
	s.pass()
}

func (s *Schedule) pass() {
	if len(s.awake) == 0 && len(s.asleep) > 0 {
		s.awake, s.asleep = []int{s.asleep[0]}, s.asleep[1:]
	}
	if len(s.awake) > 0 {
		s.turn = s.awake[s.random.IntN(len(s.awake))]
	}
	s.turned.Broadcast()
}

// Trace returns a line for each operation, in the order in which they happened.
func (s *Schedule) Trace() (lines []string) {
	for _, e := range s.trace {
		line := fmt.Sprintf("%*s%d %s %s", 4*e.run, "", e.run, e.op.Kind, e.op.Name)
		if e.err != nil {
			line += " (failed)"
		}
		lines = append(lines, line)
	}
	return lines
}
