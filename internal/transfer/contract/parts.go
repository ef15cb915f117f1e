package contract

import (
	"fmt"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
)

// Parts knows how an object is cut and which parts have arrived. It is safe for concurrent use.
type Parts struct {
	name           string
	size, partSize int64

	mu       sync.Mutex
	receipts map[int]string
}

// NewParts cuts size bytes into at most maxParts parts.
func NewParts(name string, size, maxParts int64) (*Parts, error) {
	if size <= backend.MaxPut {
		return nil, fmt.Errorf("%s is too small to send in parts (%d bytes)", name, size)
	}
	const step = 1 << 20
	partSize := max(backend.MaxPut, ((size-1)/maxParts/step+1)*step)
	return &Parts{name: name, size: size, partSize: partSize, receipts: map[int]string{}}, nil
}

// PartSize is the size of every part but the last.
func (l *Parts) PartSize() int64 { return l.partSize }

// Size is that of the whole object.
func (l *Parts) Size() int64 { return l.size }

func (l *Parts) count() int { return int((l.size-1)/l.partSize + 1) }

// Expect checks that part n has the given length, and counts it as missing until Record:
// an attempt that fails may have spoiled an earlier copy.
func (l *Parts) Expect(n, length int) error {
	if n < 0 || n >= l.count() {
		return fmt.Errorf("%s has no part %d", l.name, n)
	}
	if want := min(l.partSize, l.size-int64(n)*l.partSize); int64(length) != want {
		return fmt.Errorf("part %d of %s has %d bytes and should have %d", n, l.name, length, want)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.receipts, n)
	return nil
}

// Record notes that part n is stored, with whatever the store wants to be shown at the end.
func (l *Parts) Record(n int, receipt string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.receipts[n] = receipt
}

// Receipts returns every part's receipt in order, or an error if a part is missing.
func (l *Parts) Receipts() ([]string, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	all := slices.Grow([]string(nil), len(l.receipts))
	for n := range l.count() {
		receipt, ok := l.receipts[n]
		if !ok {
			return nil, fmt.Errorf("part %d of %s was never stored", n, l.name)
		}
		all = append(all, receipt)
	}
	return all, nil
}
