//go:build unix

package extract

import (
	"fmt"
	"os/exec"
	"syscall"
	"testing"
)

// BenchmarkSmallFiles holds a restore from memory against cp, each with its flush.
func BenchmarkSmallFiles(b *testing.B) {
	var nodes []string
	for i := range 20_000 {
		nodes = append(nodes, fmt.Sprintf("%d/%d/file-%d", i/2000, i/100, i))
	}
	source := scratch(b, nodes...)
	rev := record(b, source)
	for name, restore := range map[string]func(dest string) error{
		"extract": func(dest string) error {
			return Run(b.Context(), Job{Dest: dest, Entries: rev.below(""), Contents: rev})
		},
		"cp": func(dest string) error {
			defer syscall.Sync()
			return exec.CommandContext(b.Context(), "cp", "-a", source, dest).Run()
		},
	} {
		syscall.Sync()
		b.Run(name, func(sub *testing.B) {
			for sub.Loop() {
				// Removing a tree slows ext4's next allocations, so all stay until the end.
				must(sub, restore(scratch(b)))
			}
		})
	}
}
