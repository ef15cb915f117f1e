// Package faults is a store in memory that does the worst that the backend contract allows,
// and the means to stop or interleave the runs that use it.
package faults

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
)

// tick is how long an operation takes. The clock shows whole seconds, as a bucket's does.
const tick = 100 * time.Millisecond

// Rules says what a store refuses. The zero value refuses nothing.
type Rules struct {
	// Capacity, if set, is the most bytes that it holds.
	Capacity int64
	// NoDelete is credentials that may not delete, on a store that keeps replaced versions.
	NoDelete bool
	// Lock, if set, is how long every version is kept, a replaced one included.
	Lock time.Duration
}

// Store is one location. It is safe for concurrent use.
type Store struct {
	mu      sync.Mutex
	rules   Rules
	now     time.Time
	random  *rand.Rand
	objects map[string]*version
	// durable has, for each name that was changed since the last flush, what the disk holds.
	durable   map[string]*version
	leftovers map[*version]backend.Leftover
}

// version is never changed once it is stored, so clones share it.
type version struct {
	data     []byte
	modified time.Time
}

func (v *version) as(name string) backend.Object {
	return backend.Object{Name: name, Size: int64(len(v.data)), Modified: v.modified}
}

// NewStore returns an empty store. From now on only operations and Pass move its clock.
func NewStore() *Store {
	s := &Store{
		now:     time.Now().Truncate(time.Second),
		objects: map[string]*version{}, durable: map[string]*version{}, leftovers: map[*version]backend.Leftover{},
	}
	return s.Clone(0)
}

// Clone returns a store in the same state, whose choices from now on follow from seed.
func (s *Store) Clone(seed uint64) *Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &Store{
		rules: s.rules, now: s.now, random: rand.New(rand.NewPCG(seed, 0)),
		objects: maps.Clone(s.objects), durable: maps.Clone(s.durable), leftovers: maps.Clone(s.leftovers),
	}
}

// Impose replaces the rules.
func (s *Store) Impose(rules Rules) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rules = rules
}

// Pass moves the store's clock on.
func (s *Store) Pass(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.now = s.now.Add(d)
}

// Objects returns what a listing would show, with contents that must not be changed.
func (s *Store) Objects() map[string][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	all := make(map[string][]byte, len(s.objects))
	for name, v := range s.objects {
		all[name] = v.data
	}
	return all
}

// Set changes an object behind everyone's back. With nil it removes it.
func (s *Store) Set(name string, data []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if data == nil {
		s.change(name, nil, true)
	} else {
		s.change(name, s.newVersion(data), true)
	}
}

// Size is the bytes that the store holds, leftovers included.
func (s *Store) Size() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.size()
}

func (s *Store) size() (size int64) {
	for _, v := range s.objects {
		size += int64(len(v.data))
	}
	for _, l := range s.leftovers {
		size += l.Size
	}
	return size
}

func (s *Store) newVersion(data []byte) *version {
	return &version{append([]byte{}, data...), s.now.Truncate(time.Second)}
}

func (s *Store) change(name string, v *version, durable bool) {
	if _, pending := s.durable[name]; durable {
		delete(s.durable, name)
	} else if !pending {
		s.durable[name] = s.objects[name]
	}
	if s.objects[name] = v; v == nil {
		delete(s.objects, name)
	}
}

// LoseUnflushed is a power cut that undoes every write and deletion since the last flush.
func (s *Store) LoseUnflushed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, v := range s.durable {
		s.change(name, v, true)
	}
}

// TearUnflushed is a power cut after which each such change has, by chance, lasted or not,
// or left an object that is too short, or of the right size and partly zeros.
func (s *Store) TearUnflushed() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(s.durable)) {
		v, fate := s.objects[name], s.random.IntN(4)
		switch {
		case fate == 0, v == nil && fate == 1:
			v = s.durable[name]
		case fate > 1 && v != nil && len(v.data) > 0:
			torn, cut := slices.Clone(v.data), s.random.IntN(len(v.data))
			if clear(torn[cut:]); fate == 2 {
				torn = torn[:cut]
			}
			v = &version{torn, v.modified}
		}
		s.change(name, v, true)
	}
}
