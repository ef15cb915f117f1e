//go:build unix

package cache

import (
	"os"
	"syscall"
)

// open says O_NONBLOCK, which means nothing to a file and saves the runtime four system calls.
func open(path string) (*os.File, error) { return os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) }

func (*Cache) replace(from, to string) error { return os.Rename(from, to) }
