// Package bufpool reuses large byte slices, so that moving gigabytes makes no garbage.
package bufpool

import (
	"math/bits"
	"sync"
)

const (
	smallest = 512
	// slack lets a power of two, with the little that sealing adds to it, stay in its class.
	slackShift = 5
	classes    = 17
)

var pools [classes]sync.Pool

func capacity(class int) int {
	size := smallest << class
	return size + size>>slackShift
}

func classOf(size int) int {
	class := bits.Len(uint(max(size-1, 0) / smallest))
	if class > 0 && size <= capacity(class-1) {
		class--
	}
	return class
}

// Get returns size bytes with any contents.
func Get(size int) []byte {
	class := classOf(size)
	if class >= classes {
		return make([]byte, size)
	}
	if b, ok := pools[class].Get().(*[]byte); ok {
		return (*b)[:size]
	}
	return make([]byte, size, capacity(class))
}

// Put takes back what Get returned. The caller must not use it again.
func Put(b []byte) {
	if class := classOf(cap(b)); class < classes && cap(b) == capacity(class) {
		pools[class].Put(&b)
	}
}

// Cost is the memory that Get(size) takes.
func Cost(size int) int64 {
	if class := classOf(size); class < classes {
		return int64(capacity(class))
	}
	return int64(size)
}
