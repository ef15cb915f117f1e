package testtree

import (
	"errors"
	"io/fs"
	"os"
	"time"
)

// Windows has none of these fields, and Build makes only plain trees there.
func addSystemFields(*Node, fs.FileInfo) (id inode, shared bool) { return id, false }

func readXattrs(string, *os.Root, string) (string, error) { return "", nil }

func setXattr(string, string, []byte) error { return errors.ErrUnsupported }

func makeSpecial(string, bool, bool, uint32) error { return errors.ErrUnsupported }

// SetMtime sets the time of path.
func SetMtime(path string, t time.Time) error { return os.Chtimes(path, t, t) }

// Unprivileged fails: no mode keeps a file from being read here.
func Unprivileged(string) (here bool, err error) { return false, errors.ErrUnsupported }
