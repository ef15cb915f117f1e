package priority

import (
	"math/rand/v2"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

const (
	nice = 10
	// lastBestEffort is the lowest disk priority short of the idle class, in which a busy disk would starve a backup.
	lastBestEffort = 2<<13 | 7
	idleClass      = 3
	ofThread       = 1
)

// eachThread reaches new threads too, since each starts with the settings of the one that made it.
func eachThread(set func(id int)) {
	for done, more := map[string]bool{}, true; more; {
		threads, _ := os.ReadDir("/proc/self/task")
		more = false
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil && !done[thread.Name()] {
				set(id)
				done[thread.Name()], more = true, true
			}
		}
	}
}

// lower never raises what a person has set lower still.
func lower() {
	eachThread(func(id int) {
		if inverse, err := unix.Getpriority(unix.PRIO_PROCESS, id); err == nil && 20-inverse < nice {
			_ = unix.Setpriority(unix.PRIO_PROCESS, id, nice)
		}
		if now, _, failure := unix.Syscall(unix.SYS_IOPRIO_GET, ofThread, uintptr(id), 0); failure == 0 && now>>13 != idleClass {
			_, _, _ = unix.Syscall(unix.SYS_IOPRIO_SET, ofThread, uintptr(id), lastBestEffort)
		}
	})
}

// confine caps the time in system calls too, which the runtime's own limit does not count.
func confine(cores int) {
	var allowed, chosen unix.CPUSet
	if unix.SchedGetaffinity(0, &allowed) != nil {
		return
	}
	const mostCores = 1024
	for _, core := range rand.Perm(mostCores) {
		if allowed.IsSet(core) && chosen.Count() < cores {
			chosen.Set(core)
		}
	}
	eachThread(func(id int) { _ = unix.SchedSetaffinity(id, &chosen) })
}
