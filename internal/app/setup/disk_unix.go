//go:build unix

package setup

import (
	"fmt"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// diskOf tells file systems apart. A path that does not exist yet is on that of its parent.
func diskOf(path string) string {
	var stat unix.Stat_t
	for unix.Stat(path, &stat) != nil && path != filepath.Dir(path) {
		path = filepath.Dir(path)
	}
	return fmt.Sprint(stat.Dev)
}
