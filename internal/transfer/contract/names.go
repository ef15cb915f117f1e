// Package contract enforces what every backend must check alike: the names of objects, and the parts of an upload.
package contract

import (
	"io/fs"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
)

// MaxName is the length of the longest name, in bytes.
const MaxName = 800

// CheckName returns an fs.ErrInvalid unless name is one that a backend may store.
// A name that passes cannot lead out of the directory or prefix that it is joined to.
func CheckName(name string) error {
	if len(name) > MaxName {
		return hint.Errorf(fs.ErrInvalid, "an object name of %d bytes is over the limit of %d", len(name), MaxName)
	}
	for element := range strings.SplitSeq(name, "/") {
		if element == "" || element == "." || element == ".." || !plain(element) {
			return hint.Errorf(fs.ErrInvalid, "%q is not a valid object name", name)
		}
	}
	return nil
}

// CheckPrefix returns an fs.ErrInvalid unless prefix is empty or some valid name starts with it.
func CheckPrefix(prefix string) error {
	if CheckName(prefix) == nil || CheckName(prefix+"x") == nil {
		return nil
	}
	return hint.Errorf(fs.ErrInvalid, "%.100q is not the start of a valid object name", prefix)
}

func plain(element string) bool {
	for i := range len(element) {
		switch c := element[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '.', c == '_', c == '-':
		default:
			return false
		}
	}
	return true
}
