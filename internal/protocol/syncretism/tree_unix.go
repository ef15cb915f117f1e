//go:build unix

package syncretism

import (
	"io/fs"
	"os"
	"syscall"
)

// openForReading does not wait for a writer if a pipe has taken a file's place.
const openForReading = os.O_RDONLY | syscall.O_NONBLOCK

func deviceOf(info fs.FileInfo) uint64 {
	return uint64(info.Sys().(*syscall.Stat_t).Dev) //nolint:unconvert // It is an int32 on macOS.
}
