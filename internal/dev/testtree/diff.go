package testtree

import (
	"fmt"
	"io/fs"
	"slices"
)

// Aspect is a part of a node that Diff can be told to pass over. Kinds and contents always count.
type Aspect string

// The aspects.
const (
	Modes     Aspect = "mode"
	Times     Aspect = "mtime"
	Owners    Aspect = "owner"
	Xattrs    Aspect = "xattrs"
	HardLinks Aspect = "hard link"
	Holes     Aspect = "space on disk"
)

// holeSlack is the space that a file system may add to a file for its own bookkeeping.
const holeSlack = 64 << 10

// Diff returns a sorted line for each way in which got falls short of being a copy of want.
func Diff(want, got Tree, except ...Aspect) []string {
	var lines []string
	for path, a := range want {
		b, ok := got[path]
		if !ok {
			lines = append(lines, fmt.Sprintf("%q: missing", path))
			continue
		}
		check := func(aspect Aspect, same bool, format string, want, got any) {
			if !same && !slices.Contains(except, aspect) {
				lines = append(lines, fmt.Sprintf("%q: %s is "+format+", want "+format, path, aspect, got, want))
			}
		}
		if a == b {
			continue
		}
		check("kind", a.Mode.Type() == b.Mode.Type(), "%v", a.Mode.Type(), b.Mode.Type())
		check("size", a.Size == b.Size, "%d", a.Size, b.Size)
		check("SHA-256", a.SHA256 == b.SHA256, "%.6x", a.SHA256, b.SHA256)
		check("target", a.Target == b.Target, "%q", a.Target, b.Target)
		check("device", a.Device == b.Device, "%#x", a.Device, b.Device)
		check(Modes, a.Mode&^fs.ModeType == b.Mode&^fs.ModeType, "%v", a.Mode, b.Mode)
		check(Times, a.Mtime.Equal(b.Mtime), "%v", a.Mtime.UTC(), b.Mtime.UTC())
		check(Owners, a.UID == b.UID && a.GID == b.GID, "%d", [2]uint32{a.UID, a.GID}, [2]uint32{b.UID, b.GID})
		check(Xattrs, a.Xattrs == b.Xattrs, "[%s]", a.Xattrs, b.Xattrs)
		check(HardLinks, a.LinkedTo == b.LinkedTo, "%q", a.LinkedTo, b.LinkedTo)
		hasHoles := a.Allocated+holeSlack < a.Size
		check(Holes, !hasHoles || b.Allocated <= a.Allocated+holeSlack, "%d", a.Allocated, b.Allocated)
	}
	for path := range got {
		if _, ok := want[path]; !ok {
			lines = append(lines, fmt.Sprintf("%q: extra", path))
		}
	}
	slices.Sort(lines)
	return lines
}

// Compare is Diff of the snapshots of two paths. If either cannot be read, that is its one line.
func Compare(want, got string, except ...Aspect) []string {
	a, err := Snapshot(want)
	if err != nil {
		return []string{err.Error()}
	}
	b, err := Snapshot(got)
	if err != nil {
		return []string{err.Error()}
	}
	return Diff(a, b, except...)
}
