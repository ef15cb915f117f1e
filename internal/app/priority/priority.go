// Package priority keeps a backup out of the way of whoever is using the machine. It changes
// the whole process, and the programs that it starts, for good.
package priority

import "runtime"

// Lower gives way to other programs, for the processor and where the system allows for the disk.
// It is worth no error: a job that cannot do so still has to run.
func Lower() { lower() }

// Cap lets the process use at most that many cores, unless cores is 0.
func Cap(cores int) {
	if cores > 0 && cores < runtime.GOMAXPROCS(0) {
		runtime.GOMAXPROCS(cores)
		confine(cores)
	}
}
