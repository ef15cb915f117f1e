package sync

import (
	"github.com/quire-backup/quire/index"
)

// Revision is one state of one folder. It converts to and from [index.Revision].
type Revision index.Revision

// Entry is a file, a directory or another node, as one revision has it. It converts to and from [index.Entry].
type Entry index.Entry

// Xattrs returns the entry's extended attributes.
func (e Entry) Xattrs() map[string]string { return index.Entry(e).Xattrs() }

// The kinds of Change, which package index explains.
const (
	Added   = index.Added
	Changed = index.Changed
	Touched = index.Touched
	Removed = index.Removed
	Moved   = index.Moved
)

// Change is one difference between two states of a folder.
type Change struct {
	Kind string
	// Entry is the node afterwards, or before if it was removed.
	Entry Entry
	// From is the path that a moved file had.
	From string
}

func changeOf(c index.Change) Change { return Change{c.Kind, Entry(c.Entry), c.From} }

func convertAll[From, To any](all []From, convert func(From) To) (converted []To) {
	for _, one := range all {
		converted = append(converted, convert(one))
	}
	return converted
}
