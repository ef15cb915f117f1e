// Package gcpace fits the garbage collector to a process that unlocks a vault and then moves
// data through large, reused buffers. It changes the whole process, so the library
// must not use it.
package gcpace

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
)

const (
	// floor is what the key derivation takes anyway. Below it, collecting saves nothing.
	floor = 64 << 20
	// leastRoom is how much garbage may gather above the floor. The default would double the buffers.
	leastRoom = 8 << 20
	// leastLimit, with the program's own pages, is a little under 160 MiB.
	leastLimit = 120 << 20
	// The runtime's smallest goal is this many bytes for each 100 percent.
	runtimeMinimum = 4 << 20
)

var prepared, paced sync.Once

// Tune is to be called before the key derivation.
func Tune() {
	prepared.Do(func() { prepare(floor + floor/16) })
	Pace()
}

// Pace is Tune for a process that derives no key. It leaves the pace alone if GOGC or GOMEMLIMIT is set.
func Pace() {
	paced.Do(func() {
		if os.Getenv("GOGC")+os.Getenv("GOMEMLIMIT") == "" {
			pace(struct{}{})
		}
	})
}

// pace sets the next goal, and has itself called again after the next collection.
func pace(struct{}) {
	live := read("/gc/heap/live:bytes")
	percent := growth(live, read("/gc/scan/heap:bytes"))
	debug.SetGCPercent(percent)
	// Only under a limit does the runtime give back free pages as fast as it takes new ones.
	beside := read("/memory/classes/total:bytes") - read("/memory/classes/heap/objects:bytes") -
		read("/memory/classes/heap/free:bytes") - read("/memory/classes/heap/released:bytes")
	goal := live + live*uint64(percent)/100
	debug.SetMemoryLimit(int64(max(leastLimit, goal+goal/32+min(beside, goal))))
	runtime.AddCleanup(new(*byte), pace, struct{}{})
}

// growth is in percent. A collection costs as much as it has pointers to follow, and buffers have none.
func growth(live, scanned uint64) int {
	live = max(live, runtimeMinimum)
	goal := max(floor, live+max(leastRoom, min(scanned, live)/2))
	return max(int(100*goal/live)-100, 1)
}

func read(name string) uint64 {
	sample := []metrics.Sample{{Name: name}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}
