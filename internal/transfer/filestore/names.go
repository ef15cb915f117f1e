// Package filestore holds what the backends that keep each object as a file have in common:
// the names of unfinished files, the folders to pass over, and walking a distant tree.
package filestore

import (
	"fmt"
	"math/rand/v2"
	"path"
	"strings"

	"github.com/quire-backup/quire/backend"
)

const (
	// A temporary name is the object's, a mark that no object's name has, and 16 random digits.
	tempMark   = "~quire"
	tempDigits = 16
	maxElement = 255
)

// TempName returns a new name, in the same directory, under which to write name.
func TempName(name string) string {
	if dir, base := path.Split(name); len(base)+len(tempMark)+tempDigits > maxElement {
		name = dir
	}
	return fmt.Sprintf("%s%s%0*x", name, tempMark, tempDigits, rand.Uint64())
}

// TempTarget returns the name that a temporary file was to get, or its own if that did not fit.
func TempTarget(name string) (target string, isTemp bool) {
	cut := len(name) - tempDigits
	if cut < 0 {
		return "", false
	}
	target, isTemp = strings.CutSuffix(name[:cut], tempMark)
	if !isTemp || strings.Trim(name[cut:], "0123456789abcdef") != "" {
		return "", false
	}
	if target == "" || strings.HasSuffix(target, "/") {
		return name, true
	}
	return target, true
}

// IsSystemFolder knows the folders that systems and file servers keep at the top of a disk.
// They are no part of a vault there, though a trash or a snapshot may hold copies of its objects.
func IsSystemFolder(name string) bool {
	switch name {
	case "lost+found", ".Trash", ".zfs", ".snapshot", ".snapshots",
		".Trashes", ".Spotlight-V100", ".fseventsd", ".TemporaryItems", ".DocumentRevisions-V100",
		"System Volume Information", "$RECYCLE.BIN", "$Recycle.Bin", "RECYCLER",
		"@eaDir", "#recycle", "#snapshot", "@Recycle", "@Recently-Snapshot":
		return true
	}
	return strings.HasPrefix(name, ".Trash-")
}

// Refusals returns a *backend.DeleteError, or nil if nothing failed.
func Refusals(failed map[string]error) error {
	if len(failed) == 0 {
		return nil
	}
	return &backend.DeleteError{Failed: failed}
}
