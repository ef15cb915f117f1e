package main

import (
	"encoding/hex"
	"fmt"
	"io/fs"
	"time"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/sync"
)

// exact returns a name's bytes if JSON's text cannot carry them, for a field that ends in _base64.
func exact(name string) []byte {
	if utf8.ValidString(name) {
		return nil
	}
	return []byte(name)
}

type pathRow struct {
	Path      string `json:"path"`
	PathBytes []byte `json:"path_base64,omitempty"`
}

func pathRowOf(path string) pathRow { return pathRow{path, exact(path)} }

type folderRow struct {
	Folder      string `json:"folder"`
	FolderBytes []byte `json:"folder_base64,omitempty"`
}

func folderRowOf(name string) folderRow { return folderRow{name, exact(name)} }

type entryRow struct {
	pathRow
	Type        string `json:"type"`
	Size        int64  `json:"size"`
	Mode        string `json:"mode"`
	Mtime       string `json:"mtime"`
	UID         uint32 `json:"uid"`
	GID         uint32 `json:"gid"`
	User        string `json:"user,omitempty"`
	Group       string `json:"group,omitempty"`
	Target      string `json:"target,omitempty"`
	TargetBytes []byte `json:"target_base64,omitempty"`
	SHA256      string `json:"sha256,omitempty"`
	Unstable    bool   `json:"unstable,omitempty"`
	Revision    string `json:"revision,omitempty"`
}

func entryRowOf(e sync.Entry) entryRow {
	kind, _ := kindOf(e.Mode)
	row := entryRow{
		pathRow: pathRowOf(e.Path), Type: kind, Size: e.Size, Mode: fmt.Sprintf("%04o", unixMode(e.Mode)), Mtime: jsonTime(e.ModTime),
		UID: e.UID, GID: e.GID, User: e.User, Group: e.Group, Target: e.Target, TargetBytes: exact(e.Target),
		Unstable: e.Unstable, Revision: e.Revision,
	}
	if e.SHA256 != [32]byte{} {
		row.SHA256 = hex.EncodeToString(e.SHA256[:])
	}
	return row
}

// kindOf names a node as JSON rows and ls -l do.
func kindOf(mode fs.FileMode) (name string, letter byte) {
	switch {
	case mode.IsDir():
		return "directory", 'd'
	case mode&fs.ModeSymlink != 0:
		return "symlink", 'l'
	case mode&fs.ModeNamedPipe != 0:
		return "fifo", 'p'
	case mode&fs.ModeCharDevice != 0:
		return "char_device", 'c'
	case mode&fs.ModeDevice != 0:
		return "block_device", 'b'
	}
	return "file", '-'
}

func unixMode(mode fs.FileMode) uint32 {
	bits := uint32(mode.Perm())
	for i, special := range [...]fs.FileMode{fs.ModeSticky, fs.ModeSetgid, fs.ModeSetuid} {
		if mode&special != 0 {
			bits |= 0o1000 << i
		}
	}
	return bits
}

type revisionRow struct {
	ID string `json:"id"`
	folderRow
	Time         string `json:"time"`
	Sequence     uint64 `json:"sequence"`
	Host         string `json:"host"`
	Origin       string `json:"origin"`
	OriginBytes  []byte `json:"origin_base64,omitempty"`
	Message      string `json:"message"`
	Files        int64  `json:"files"`
	Directories  int64  `json:"directories"`
	Bytes        int64  `json:"bytes"`
	FilesNew     int64  `json:"files_new"`
	FilesChanged int64  `json:"files_changed"`
	FilesRemoved int64  `json:"files_removed"`
	FilesSkipped int64  `json:"files_skipped"`
	Key          string `json:"key,omitempty"`
	WriteOnly    bool   `json:"write_only,omitempty"`
	Unproven     bool   `json:"unproven,omitempty"`
}

func revisionRowOf(r sync.Revision) revisionRow {
	return revisionRow{
		r.ID, folderRowOf(r.Folder), jsonTime(r.Time), r.Sequence, r.Host, r.Origin, exact(r.Origin), r.Message,
		r.Files, r.Directories, r.Bytes, r.FilesNew, r.FilesChanged, r.FilesRemoved, r.FilesUnread, r.Key, r.WriteOnly, r.Unproven,
	}
}

type changeRow struct {
	Change string `json:"change"`
	entryRow
	From      string `json:"from,omitempty"`
	FromBytes []byte `json:"from_base64,omitempty"`
}

func (a *app) printChange(c sync.Change) {
	switch {
	case a.json:
		a.jsonRow(changeRow{c.Kind, entryRowOf(c.Entry), c.From, exact(c.From)})
	case c.Kind == sync.Touched && c.Entry.Mode.IsDir(): // Nearly every change touches one.
	case c.Kind == sync.Moved:
		a.linef("%-8s %s -> %s", c.Kind, c.From, c.Entry.Path)
	default:
		a.linef("%-8s %s", c.Kind, slashed(c.Entry.Path, c.Entry.Mode.IsDir()))
	}
}

func slashed(path string, dir bool) string {
	if dir {
		return path + "/"
	}
	return path
}

// jsonTime, unlike a time.Time, takes any year that a file system can hold.
func jsonTime(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

// localTime can be given back to --at.
func localTime(t time.Time) string { return t.Local().Format(time.DateTime) }

func byteSize(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// counted writes a number of things whose plural ends in s.
func counted(n int64, thing string) string {
	if n == 1 {
		return "1 " + thing
	}
	return humanize.Comma(n) + " " + thing + "s"
}

// tense picks the wording for a dry run or a real one.
func tense(dryRun bool, would, did string) string {
	if dryRun {
		return would
	}
	return did
}
