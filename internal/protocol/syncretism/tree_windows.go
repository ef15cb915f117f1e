package syncretism

import (
	"io/fs"
	"os"
)

const openForReading = os.O_RDONLY

// deviceOf is the same for all files, since a mount point does not count as a directory here.
func deviceOf(fs.FileInfo) uint64 { return 0 }
