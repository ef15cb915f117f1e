package sync

import (
	"io/fs"
	"time"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// Revision is one state of one folder.
type Revision struct {
	ID, Folder string
	// Host and Origin say where the folder was. A stream has no Origin, and a revision
	// that Recover made has neither.
	Host, Origin string
	// Sequence, and then ID, give the order of a folder's revisions. Time is only a clock's word.
	Sequence uint64
	Time     time.Time
	Message  string
	// Files counts everything but directories.
	Files, Directories, Bytes int64
	// These count files against the revision before, and those that could not be read.
	FilesNew, FilesChanged, FilesRemoved, FilesUnread int64
}

func revisionOf(r *manifest.Revision) Revision {
	t := r.Totals
	return Revision{
		ID: r.ID, Folder: string(r.Folder), Host: string(r.Host), Origin: string(r.Origin),
		Sequence: r.Sequence, Time: r.Time, Message: string(r.Message),
		Files: t.Files, Directories: t.Directories, Bytes: t.Bytes,
		FilesNew: t.New, FilesChanged: t.Changed, FilesRemoved: t.Removed, FilesUnread: t.Unread,
	}
}

func wasRecovered(r *manifest.Revision) bool { return r.Host == "" }

// Entry is a file, a directory or another node, as one revision has it.
type Entry struct {
	// Path is raw bytes, folder first, with '/' between elements.
	Path string
	// Revision is the id of the revision that it was found in.
	Revision    string
	Mode        fs.FileMode
	Size        int64
	ModTime     time.Time
	UID, GID    uint32
	User, Group string
	// Target is where a symlink points.
	Target       string
	Major, Minor uint32
	SHA256       [32]byte
	// Unstable marks a file that changed while it was read.
	Unstable bool

	rev   *manifest.Revision
	entry *manifest.Entry
}

// Xattrs returns the entry's extended attributes.
func (e Entry) Xattrs() map[string]string {
	all := map[string]string{}
	for i := 0; e.entry != nil && i < len(e.entry.Xattrs); i++ {
		all[e.entry.Xattrs[i].Name] = e.entry.Xattrs[i].Value
	}
	return all
}

func fullPath(rev *manifest.Revision, path string) string {
	return manifest.Join(string(rev.Folder), path)
}

func entryOf(rev *manifest.Revision, e *manifest.Entry) Entry {
	return Entry{
		Path: fullPath(rev, e.Path), Revision: rev.ID, Mode: modeOf(e), Size: e.Size, ModTime: e.Mtime.Std(),
		UID: e.UID, GID: e.GID, User: e.User, Group: e.Group, Target: e.Target, Major: e.Major, Minor: e.Minor,
		SHA256: e.SHA256, Unstable: e.Unstable, rev: rev, entry: e,
	}
}

func modeOf(e *manifest.Entry) fs.FileMode {
	mode := fs.FileMode(e.Mode) & fs.ModePerm
	for i, bit := range [...]fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if e.Mode&(0o1000<<i) != 0 {
			mode |= bit
		}
	}
	switch e.Kind {
	case manifest.Directory:
		return mode | fs.ModeDir
	case manifest.Symlink:
		return mode | fs.ModeSymlink
	case manifest.FIFO:
		return mode | fs.ModeNamedPipe
	case manifest.CharDevice:
		return mode | fs.ModeDevice | fs.ModeCharDevice
	case manifest.BlockDevice:
		return mode | fs.ModeDevice
	}
	return mode
}

// The kinds of Change.
const (
	Added   = "added"
	Changed = "changed"
	// Touched is a change of times, modes, owners or attributes alone.
	Touched = "touched"
	Removed = "removed"
	Moved   = "moved"
)

// Change is one difference between two states of a folder.
type Change struct {
	Kind string
	// Entry is the node afterwards, or before if it was removed.
	Entry Entry
	// From is the path that a moved file had.
	From string
}

func changeOf(before, after *manifest.Revision, p manifest.Pair) Change {
	switch {
	case p.New == nil:
		return Change{Kind: Removed, Entry: entryOf(before, p.Old)}
	case p.Old == nil:
		return Change{Kind: Added, Entry: entryOf(after, p.New)}
	case p.Old.SameContents(p.New):
		return Change{Kind: Touched, Entry: entryOf(after, p.New)}
	}
	return Change{Kind: Changed, Entry: entryOf(after, p.New)}
}
