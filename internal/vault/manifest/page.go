package manifest

import (
	"context"
	"encoding/base64"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/varint"
)

// Source gives the plaintext of pages.
type Source interface {
	// Load returns the page ref. The pages ahead are likely to be asked for next.
	// A page that is missing or fails its check is crypt.ErrDamaged.
	Load(ctx context.Context, ref Ref, ahead []Ref) ([]byte, error)
}

// Sink stores pages.
type Sink interface {
	// Store does not keep page once it has returned.
	Store(ctx context.Context, page []byte) (Ref, error)
	// Holds reports whether Store would have nothing to write.
	Holds(page []byte) bool
}

// A page starts with its type and the version of that type.
const (
	leafPage    = 'L'
	branchPage  = 'B'
	listPage    = 'P'
	pageVersion = 1
)

// What a page may unfold to is bounded, since shared prefixes let a few bytes stand for many.
const (
	maxPageItems = 8192
	maxPathBytes = 4 << 20
	maxHeight    = 24
)

// child is a branch's reference to a page whose first entry is at First.
type child struct {
	First string
	Ref   Ref
}

// Tree is the top of a sorted list of entries: a branch that a revision holds itself,
// which saves a request. The zero Tree is empty.
type Tree struct {
	// height is that of the children; leaves have 0.
	height   int
	children []child
}

// Equal reports whether two trees are the same pages.
func (t Tree) Equal(o Tree) bool {
	return slices.EqualFunc(t.children, o.children, func(a, b child) bool { return a.Ref == b.Ref })
}

// MarshalText gives the tree as a branch page, in base64.
func (t Tree) MarshalText() ([]byte, error) {
	return base64.RawURLEncoding.AppendEncode(nil, t.page()), nil
}

// UnmarshalText reads what MarshalText wrote.
func (t *Tree) UnmarshalText(text []byte) error {
	page, err := base64.RawURLEncoding.AppendDecode(nil, text)
	if err == nil {
		*t, err = decodeBranch(page)
	}
	return err
}

func (t Tree) page() []byte {
	b, previous := []byte{branchPage, pageVersion, byte(t.height)}, ""
	for _, c := range t.children {
		b, previous = appendRef(AppendPath(b, previous, c.First), c.Ref), c.First
	}
	return b
}

func openPage(page []byte, kind byte) *varint.Decoder {
	d := varint.NewDecoder(page)
	d.Require(d.Uint(0x7f) == uint64(kind) && d.Uint(0x7f) == pageVersion)
	return d
}

// order checks that a page's paths rise and stay within the page's bounds.
type order struct {
	last             string
	items, pathBytes int
}

func (o *order) admit(d *varint.Decoder, path string) {
	o.pathBytes += len(path)
	d.Require((o.items == 0 || Compare(o.last, path) < 0) && o.items < maxPageItems && o.pathBytes <= maxPathBytes)
	o.last = path
	o.items++
}

func decodeBranch(page []byte) (Tree, error) {
	d := openPage(page, branchPage)
	t := Tree{height: int(d.Uint(maxHeight))}
	for seen := (order{}); d.Len() > 0; {
		c := child{DecodePath(d, seen.last), decodeRef(d)}
		seen.admit(d, c.First)
		t.children = append(t.children, c)
	}
	return t, malformed(d)
}

func decodeLeaf(page []byte) ([]Entry, error) {
	d := openPage(page, leafPage)
	entries := make([]Entry, d.Uint(uint64(min(maxPageItems, len(page)/8))))
	previous, seen := new(Entry), order{}
	for i := 0; i < len(entries) && !d.Failed(); i++ {
		DecodeEntry(d, previous, &entries[i])
		previous = &entries[i]
		seen.admit(d, previous.Path)
	}
	d.Require(len(entries) > 0 && d.Len() == 0)
	return entries, malformed(d)
}

func malformed(d *varint.Decoder) error {
	if d.Failed() {
		return fmt.Errorf("%w: an index page is malformed", crypt.ErrDamaged)
	}
	return nil
}
