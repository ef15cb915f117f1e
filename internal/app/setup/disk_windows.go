package setup

import (
	"path/filepath"
	"strings"
)

// diskOf tells drives apart.
func diskOf(path string) string { return strings.ToUpper(filepath.VolumeName(path)) }
