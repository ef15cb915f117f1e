package manifest

import (
	"encoding/binary"
	"math"
	"strings"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/varint"
)

const (
	// MaxPath is the longest path that an entry may have.
	MaxPath = 512 << 10
	// MaxXattrBytes is the most that an entry's extended attributes may take together.
	MaxXattrBytes = 1 << 20
	// MaxFileSize is the largest file that an entry may describe.
	MaxFileSize = 32 << 40

	refSize = len(ID{}) + len(PackID{}) + 4
)

// An entry's flags say which of its optional fields follow.
const (
	hasBirth = 1 << iota
	hasObject
	hasOnlyPiece
	hasTarget
	hasLinkGroup
	hasDevice
	hasXattrs
	hasPieces
	hasLists
	isSparse
	isUnstable
	allFlags = 1<<iota - 1
)

func (e *Entry) flags() (flags uint32) {
	for i, set := range [...]bool{
		e.Birth != Time{}, e.Content.Object.Size != 0, len(e.Content.Pieces) == 1, e.Target != "", e.LinkGroup != "",
		e.Major|e.Minor != 0, len(e.Xattrs) > 0, len(e.Content.Pieces) > 1, len(e.Content.Lists) > 0, e.Sparse, e.Unstable,
	} {
		if set {
			flags |= 1 << i
		}
	}
	return flags
}

// AppendEntry appends e as pages store it. Its path is written as a change to previous.
func AppendEntry(b []byte, previous string, e *Entry) []byte {
	flags := e.flags()
	b = varint.AppendUints(AppendPath(b, previous, e.Path), uint32(e.Kind), flags, e.Mode, e.UID, e.GID)
	b = varint.AppendString(varint.AppendString(b, e.User), e.Group)
	b = appendTime(b, e.Mtime)
	if flags&hasBirth != 0 {
		b = appendTime(b, e.Birth)
	}
	if flags&hasTarget != 0 {
		b = varint.AppendString(b, e.Target)
	}
	if flags&hasLinkGroup != 0 {
		b = varint.AppendString(b, e.LinkGroup)
	}
	if flags&hasDevice != 0 {
		b = varint.AppendUints(b, e.Major, e.Minor)
	}
	if flags&hasXattrs != 0 {
		b = varint.AppendUints(b, uint32(len(e.Xattrs)))
		for _, x := range e.Xattrs {
			b = varint.AppendString(varint.AppendString(b, x.Name), x.Value)
		}
	}
	if e.Kind != File {
		return b
	}
	b = append(binary.AppendUvarint(b, uint64(e.Size)), e.SHA256[:]...)
	if o := &e.Content.Object; flags&hasObject != 0 {
		b = varint.AppendString(binary.AppendUvarint(append(b, o.Salt[:]...), uint64(o.Size)), o.Path)
	}
	if flags&hasOnlyPiece != 0 {
		b = appendWhere(b, e.Content.Pieces[0])
	}
	if flags&hasPieces != 0 {
		b = appendRefs(b, e.Content.Pieces)
	}
	if flags&hasLists != 0 {
		b = appendRefs(b, e.Content.Lists)
	}
	return b
}

// DecodeEntry reads into e what AppendEntry wrote after the entry previous.
// Whatever no backup could have written fails d.
func DecodeEntry(d *varint.Decoder, previous, e *Entry) {
	*e = Entry{Path: DecodePath(d, previous.Path), Kind: Kind(d.Uint(uint64(Unread)))}
	d.Require(e.Kind != 0 && (ValidPath(e.Path) || e.Kind == Unread && ValidPath(strings.TrimSuffix(e.Path, "/"))))
	flags := d.Uint(allFlags)
	e.Sparse, e.Unstable = flags&isSparse != 0, flags&isUnstable != 0
	e.Mode, e.UID, e.GID = uint32(d.Uint(0o7777)), d.Uint32(), d.Uint32()
	e.User, e.Group = d.String(previous.User), d.String(previous.Group)
	e.Mtime = decodeTime(d)
	if flags&hasBirth != 0 {
		e.Birth = decodeTime(d)
	}
	if flags&hasTarget != 0 {
		e.Target = d.String(previous.Target)
	}
	if flags&hasLinkGroup != 0 {
		e.LinkGroup = d.String("")
	}
	if flags&hasDevice != 0 {
		e.Major, e.Minor = d.Uint32(), d.Uint32()
	}
	if flags&hasXattrs != 0 {
		e.Xattrs = make([]Xattr, d.Count(3))
		for i := range e.Xattrs {
			e.Xattrs[i] = Xattr{d.String(""), d.String("")}
		}
	}
	if e.Kind == File {
		decodeContent(d, flags, e)
	}
}

func decodeContent(d *varint.Decoder, flags uint64, e *Entry) {
	e.Size = int64(d.Uint(MaxFileSize))
	d.Fill(e.SHA256[:])
	if o := &e.Content.Object; flags&hasObject != 0 {
		d.Fill(o.Salt[:])
		o.Size, o.Path = int64(d.Uint(2*MaxFileSize)), d.String("")
		d.Require(o.Size > e.Size && ValidPath(o.Path))
	}
	if flags&hasOnlyPiece != 0 {
		d.Require(e.Size <= crypt.MaxBlockSize)
		e.Content.Pieces = []Ref{decodeWhere(d, Ref{Size: uint32(e.Size)})}
	}
	if flags&hasPieces != 0 {
		e.Content.Pieces = decodeRefs(d)
		d.Require(len(e.Content.Pieces) > 1) // A lone piece is taken to be the whole file.
	}
	if flags&hasLists != 0 {
		e.Content.Lists = decodeRefs(d)
	}
}

// ValidPath reports whether path stays inside its folder: no element is empty,
// "." or "..", and none holds a NUL.
func ValidPath(path string) bool {
	if path == "" {
		return true
	}
	for element := range strings.SplitSeq(path, "/") {
		if element == "" || element == "." || element == ".." {
			return false
		}
	}
	return strings.IndexByte(path, 0) < 0
}

// AppendPath appends path as the length of what it shares with previous, and the rest.
func AppendPath(b []byte, previous, path string) []byte {
	shared := 0
	for shared < min(len(previous), len(path)) && previous[shared] == path[shared] {
		shared++
	}
	return varint.AppendString(varint.AppendUints(b, uint32(shared)), path[shared:])
}

// DecodePath reads what AppendPath wrote.
func DecodePath(d *varint.Decoder, previous string) string {
	path := previous[:d.Uint(uint64(len(previous)))] + string(d.Bytes())
	d.Require(len(path) <= 2*MaxPath)
	return path
}

func appendTime(b []byte, t Time) []byte {
	return varint.AppendUints(binary.AppendVarint(b, t.Sec), uint32(t.Nsec))
}

func decodeTime(d *varint.Decoder) Time {
	return Time{d.Int(), int32(d.Uint(999_999_999))}
}

func appendWhere(b []byte, r Ref) []byte {
	return varint.AppendUints(append(b, r.Place.Pack[:]...), r.Place.Offset, r.Place.Length, r.Start)
}

func decodeWhere(d *varint.Decoder, r Ref) Ref {
	d.Fill(r.Place.Pack[:])
	r.Place.Offset = uint32(d.Uint(math.MaxInt32))
	r.Place.Length = uint32(d.Uint(2 * crypt.MaxBlockSize))
	r.Start = uint32(d.Uint(crypt.MaxBlockSize))
	return r
}

func appendRef(b []byte, r Ref) []byte {
	return appendWhere(varint.AppendUints(append(b, r.ID[:]...), r.Size), r)
}

func decodeRef(d *varint.Decoder) (r Ref) {
	d.Fill(r.ID[:])
	r.Size = uint32(d.Uint(crypt.MaxBlockSize))
	return decodeWhere(d, r)
}

func appendRefs(b []byte, refs []Ref) []byte {
	b = varint.AppendUints(b, uint32(len(refs)))
	for _, r := range refs {
		b = appendRef(b, r)
	}
	return b
}

func decodeRefs(d *varint.Decoder) []Ref {
	refs := make([]Ref, d.Count(refSize))
	for i := range refs {
		refs[i] = decodeRef(d)
	}
	return refs
}
