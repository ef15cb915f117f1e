//go:build unix && !linux

package priority

import (
	"runtime"

	"golang.org/x/sys/unix"
)

const (
	nice = 10
	// These put a process of macOS into the background, which throttles its use of the disk.
	darwinProcess, darwinBackground = 4, 0x1000
)

func lower() {
	if now, err := unix.Getpriority(unix.PRIO_PROCESS, 0); err == nil && now < nice {
		_ = unix.Setpriority(unix.PRIO_PROCESS, 0, nice)
	}
	if runtime.GOOS == "darwin" {
		_ = unix.Setpriority(darwinProcess, 0, darwinBackground)
	}
}

func confine(int) {}
