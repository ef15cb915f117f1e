package gcpace

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// prepare asks for huge pages where the next size bytes will be allocated. Argon2id reads
// all over its memory, and spends a third of its time on page faults and table walks without them.
func prepare(size int) {
	_ = unix.Madvise(make([]byte, size), unix.MADV_HUGEPAGE) // It is only advice.
	runtime.GC()
}
