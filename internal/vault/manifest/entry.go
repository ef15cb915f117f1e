// Package manifest holds what a revision says: its entries, the tree of pages that they
// are stored in, and the differences between two trees.
package manifest

import (
	"slices"
	"time"
)

// Kind is the type of an entry.
type Kind uint8

// The kinds, with the numbers that pages store.
const (
	File Kind = iota + 1
	Directory
	Symlink
	FIFO
	CharDevice
	BlockDevice
	// LeftOut and Unread occur only in a revision's tree of skipped paths, with the reason
	// in Target. A directory that could not be listed has its path and a final '/'.
	LeftOut
	Unread
)

// String is the kind's name in listings.
func (k Kind) String() string {
	return [...]string{"unknown", "file", "directory", "symlink", "fifo", "char-device", "block-device", "left-out", "unread"}[k]
}

// Time is an instant over the whole range that file systems store.
type Time struct {
	Sec  int64
	Nsec int32
}

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time{t.Unix(), int32(t.Nanosecond())} }

// Std converts t.
func (t Time) Std() time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

// Xattr is one extended attribute.
type Xattr struct {
	Name, Value string
}

// Entry is one file, directory or other node of a folder.
type Entry struct {
	// Path is raw bytes, relative to the folder, with '/' between elements.
	// The folder itself, which may be a single file, is "".
	Path string
	Kind Kind
	// Mode is the permission bits with setuid, setgid and sticky: st_mode & 07777.
	Mode uint32
	// Size is that of a file's contents, and 0 for the other kinds.
	Size  int64
	Mtime Time
	// Birth is zero where the system does not give it.
	Birth       Time
	UID, GID    uint32
	User, Group string
	// Target is where a symlink points.
	Target string
	// LinkGroup is empty unless the node has several hard links. It is then the path of
	// the first of them in index order, or "." if that is the folder itself. Every
	// member is a complete entry, so any one can be restored without the others.
	// A member kept from an earlier revision has "/", a hash and "/" before that path.
	LinkGroup    string
	Major, Minor uint32
	// Xattrs are sorted by name.
	Xattrs []Xattr
	// Sparse marks a file that had holes.
	Sparse bool
	// Unstable marks a file that changed while it was read.
	Unstable bool
	SHA256   [32]byte
	Content  Content
}

// Content says where a file's bytes are. The vault's layout decides which half is used.
type Content struct {
	Object Object
	// Pieces are the file's chunks in order; a long list is in the pages Lists instead.
	// A file's only piece has no ID, since that follows from the file's SHA-256.
	Pieces []Ref
	Lists  []Ref
}

// Object locates a file in the files layout.
type Object struct {
	Salt [16]byte
	// Size is the object's stored size, and 0 where there is no object.
	Size int64
	// Path is the path, folder first, that the object was stored under.
	// It is empty unless the file has moved since.
	Path string
}

// ID is the keyed hash of a piece or a page, cut to 16 bytes.
type ID [16]byte

// PackID names a pack.
type PackID [16]byte

// Place is where a block lies in a pack, the id before it included.
type Place struct {
	Pack           PackID
	Offset, Length uint32
}

// Ref names a piece of a file, or a page. ID and Size are the truth. Place and Start say
// where it was first written; after a repack, the catalog answers instead.
type Ref struct {
	ID    ID
	Size  uint32
	Place Place
	// Start is its offset in the block's plaintext, which neighbouring small files share.
	Start uint32
}

// SameMetadata reports whether two entries agree in everything but their paths and contents.
func (e *Entry) SameMetadata(o *Entry) bool {
	return e.Kind == o.Kind && e.Mode == o.Mode && e.Mtime == o.Mtime && e.Birth == o.Birth &&
		e.UID == o.UID && e.GID == o.GID && e.User == o.User && e.Group == o.Group &&
		e.LinkGroup == o.LinkGroup && e.Sparse == o.Sparse && e.Unstable == o.Unstable && slices.Equal(e.Xattrs, o.Xattrs)
}

// SameContents reports whether two entries hold the same thing, wherever it is stored.
func (e *Entry) SameContents(o *Entry) bool {
	return e.Kind == o.Kind && e.Size == o.Size && e.SHA256 == o.SHA256 &&
		e.Target == o.Target && e.Major == o.Major && e.Minor == o.Minor
}
