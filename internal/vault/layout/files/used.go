package files

import (
	"encoding/binary"
	"slices"

	"github.com/quire-backup/quire/internal/vault/ledger"
)

// usedSet is the objects in use, in a third of the memory of a map. It holds 64 bits of each key,
// so it may take an unused object for a used one, which then stays, but never the reverse.
// Not even has is safe for concurrent use.
type usedSet struct {
	keys []uint64
	// sorted is how many keys there were when they were last put in order.
	sorted int
}

func shorten(key ledger.Key) uint64 { return binary.BigEndian.Uint64(key[:]) }

func (s *usedSet) add(key ledger.Key) {
	if len(s.keys) == cap(s.keys) { // Many revisions name the same objects.
		s.sort()
		s.keys = slices.Grow(s.keys, len(s.keys)/4+1024)
	}
	s.keys = append(s.keys, shorten(key))
}

func (s *usedSet) has(key ledger.Key) bool {
	s.sort()
	_, found := slices.BinarySearch(s.keys, shorten(key))
	return found
}

func (s *usedSet) sort() {
	if s.sorted < len(s.keys) {
		slices.Sort(s.keys)
		s.keys = slices.Compact(s.keys)
		s.sorted = len(s.keys)
	}
}

func (s *usedSet) len() int {
	s.sort()
	return len(s.keys)
}
