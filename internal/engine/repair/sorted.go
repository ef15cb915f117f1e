package repair

import (
	"bytes"
	"encoding/binary"
	"errors"
	"iter"
	"strings"

	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/base/varint"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// A vault may have more objects than fit in memory, so a recovery sorts them in scratch files.
// No name holds a NUL, so with these in a key a directory is followed by all that lies in it.
const slash, end = "\x00\x01", "\x00\x00"

func appendPath(key []byte, path string) []byte {
	return append(append(key, strings.ReplaceAll(path, "/", slash)...), end...)
}

var errScratch = errors.New("a scratch file is damaged")

func decodeEntry(data []byte) (*manifest.Entry, error) {
	d, e := varint.NewDecoder(data), new(manifest.Entry)
	if manifest.DecodeEntry(d, new(manifest.Entry), e); d.Failed() {
		return nil, errScratch
	}
	return e, nil
}

// version is an object as its label shows it. Its entry has the full path.
type version struct {
	*manifest.Entry
	// age is greater for one that was stored earlier.
	age string
}

const ageSize = 5 * 8

// stored is when it was, in seconds.
func (v version) stored() int64 { return int64(^binary.BigEndian.Uint64([]byte(v.age)) ^ 1<<63) }

// versions is in the order of paths, and the newest of a path first.
type versions struct{ *spill.Sorter }

func (all versions) add(o files.Labelled, e *manifest.Entry) error {
	record := appendPath(nil, o.Label.Path)
	for _, n := range [...]int64{o.Label.Stored, o.Modified.Unix(), int64(o.Modified.Nanosecond()), o.Label.Mtime[0], o.Label.Mtime[1]} {
		record = binary.BigEndian.AppendUint64(record, ^(uint64(n) ^ 1<<63))
	}
	return all.Add(manifest.AppendEntry(record, "", e))
}

func (all versions) each(visit func(version) error) error {
	for record, err := range all.All() {
		if err != nil {
			return err
		}
		_, rest, _ := bytes.Cut(record, []byte(end))
		e, err := decodeEntry(rest[ageSize:])
		if err == nil {
			err = visit(version{e, string(rest[:ageSize])})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// outlived returns the paths that were files, and directories after that.
func (all versions) outlived() (paths map[string]bool, _ error) {
	paths = map[string]bool{}
	var above []version
	return paths, all.each(func(v version) error {
		for len(above) > 0 && !manifest.Within(v.Path, above[len(above)-1].Path) {
			above = above[:len(above)-1]
		}
		if len(above) > 0 && above[len(above)-1].Path == v.Path {
			return nil
		}
		for _, file := range above {
			if v.age < file.age {
				paths[file.Path] = true
			}
		}
		above = append(above, v)
		return nil
	})
}

// Of the entries for one path, that from the first of these counts.
const (
	fromLabel byte = iota
	fromRevision
	madeUp
)

// draft is the entries of a revision to be, in index order.
type draft struct {
	*spill.Sorter
	// directory makes up an entry, and last is the directory that has been given its own, with all above it.
	directory func(path string) manifest.Entry
	last      *string
}

func (d *draft) isEmpty() bool { return d.last == nil }

func (d *draft) put(e *manifest.Entry, source byte) error {
	dir, name := manifest.Split(e.Path)
	key := append(append(appendPath(nil, dir), name...), 0, source)
	return d.Add(manifest.AppendEntry(key, "", e))
}

// add also adds the directories that lead to e.
func (d *draft) add(e *manifest.Entry, source byte) error {
	for dir := range ancestors(e.Path) {
		if d.last != nil && manifest.Within(*d.last, dir) {
			break
		}
		if err := d.put(new(d.directory(dir)), madeUp); err != nil {
			return err
		}
	}
	dir, _ := manifest.Split(e.Path)
	d.last = &dir
	return d.put(e, source)
}

// each shows visit every entry that was added, with its source.
func (d *draft) each(visit func(e *manifest.Entry, source byte) error) error {
	for record, err := range d.All() {
		if err != nil {
			return err
		}
		_, rest, _ := bytes.Cut(record, []byte(end))
		_, rest, _ = bytes.Cut(rest, []byte{0})
		e, err := decodeEntry(rest[1:])
		if err == nil {
			err = visit(e, rest[0])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// hasNews reports whether a label has given a path that no revision has.
func (d *draft) hasNews() (news bool, _ error) {
	var unmatched *string
	err := d.each(func(e *manifest.Entry, source byte) error {
		if unmatched != nil && *unmatched != e.Path {
			news = true
		}
		switch source {
		case fromLabel:
			unmatched = &e.Path
		case fromRevision:
			unmatched = nil
		}
		return nil
	})
	return news || unmatched != nil, err
}

// ancestors yields the directories that lead to path, the folder itself last.
func ancestors(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for path != "" {
			if path, _ = manifest.Split(path); !yield(path) {
				return
			}
		}
	}
}
