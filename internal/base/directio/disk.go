// Package directio moves large runs of bytes between memory and a file without the system's
// cache, where the file system is known to do that well. A backup touches each byte once:
// caching it costs a copy and a fresh page, and pushes out what other programs need. A check
// of a vault should read the disk, too, and not the memory of what was sent to it.
//
// Nothing here makes a write durable. The file is flushed like any other.
package directio

import "unsafe"

const (
	// Step is the least that goes past the cache. Such a call waits for the disk, and
	// smaller ones would wait too often.
	Step = 1 << 20
	// sector is the largest sector in use, to which memory must be aligned.
	sector = 4096
)

// Aligned reports whether the disk can take p from where it lies. Go aligns what it allocates in
// pieces of this size.
func Aligned(p []byte) bool { return uintptr(unsafe.Pointer(unsafe.SliceData(p)))%sector == 0 }
