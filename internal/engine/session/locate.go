package sync

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

// reading is one way to understand a path that a person typed.
type reading struct {
	rows []*ledger.Row
	// path is relative to the folder.
	path string
}

var windowsPath = regexp.MustCompile(`^([A-Za-z]:[/\\]|\\\\)`)

// readings returns the folders that typed may lie in, the likeliest first. The names of
// revisions are enough for that, so it reads none unless two folders have one origin.
func (j *job) readings(ctx context.Context, typed string) (all []reading, err error) {
	slashed := filepath.ToSlash(typed)
	if windowsPath.MatchString(typed) {
		slashed = strings.ReplaceAll(typed, `\`, "/")
	}
	clean := path.Clean(slashed)
	byName := func() {
		folder, rest, _ := strings.Cut(strings.TrimPrefix(clean, "/"), "/")
		if rows := j.state.Folder(j.ledger.FolderTag(folder)); len(rows) > 0 {
			all = append(all, reading{rows, rest})
		}
	}
	absolute := clean
	switch {
	case strings.HasPrefix(slashed, "//") && windowsPath.MatchString(typed):
		absolute = "/" + clean
	case !path.IsAbs(clean) && !windowsPath.MatchString(typed):
		if byName(); len(all) > 0 {
			return all, nil
		}
		if absolute, err = filepath.Abs(typed); err != nil {
			return nil, err
		}
		absolute = filepath.ToSlash(absolute)
	}
	for cut := len(absolute); cut >= 0; cut = strings.LastIndexByte(absolute[:cut], '/') {
		origin, rest := absolute[:cut], strings.TrimPrefix(absolute[cut:], "/")
		if !strings.Contains(origin, "/") {
			origin += "/"
		}
		rows, err := j.fromOrigin(ctx, origin)
		if err != nil {
			return nil, err
		}
		if rows != nil {
			all = append(all, reading{rows, rest})
		}
	}
	if len(all) == 0 && path.IsAbs(clean) {
		byName()
	}
	if len(all) == 0 {
		return nil, j.noFolder(ctx, typed, clean)
	}
	return all, nil
}

// fromOrigin returns the revisions that were made from a path, which must be one folder's.
func (j *job) fromOrigin(ctx context.Context, origin string) ([]*ledger.Row, error) {
	tag := j.ledger.OriginTag(origin)
	var folders, own [][]*ledger.Row
	for _, rows := range j.state.Folders() {
		if slices.ContainsFunc(rows, func(r *ledger.Row) bool { return r.Origin == tag }) {
			folders = append(folders, rows)
		}
	}
	var names []string
	for i := 0; len(folders) > 1 && i < len(folders); i++ {
		rows := folders[i]
		if rev, err := j.load(ctx, rows[len(rows)-1]); err == nil && string(rev.Host) == thisHost() && string(rev.Origin) == origin {
			own = append(own, rows)
		}
		names = append(names, j.nameOf(ctx, rows))
	}
	switch {
	case len(folders) == 0:
		return nil, nil
	case len(folders) == 1:
		return folders[0], nil
	case len(own) == 1:
		return own[0], nil
	}
	slices.Sort(names)
	return nil, hint.With(fmt.Errorf("%s was backed up as several folders: %s", origin, strings.Join(names, ", ")), "start the path with one of their names")
}

func (j *job) noFolder(ctx context.Context, typed, clean string) error {
	if !j.state.Begun {
		return j.lostLedger()
	}
	var names []string
	for _, rows := range j.state.Folders() {
		names = append(names, j.nameOf(ctx, rows))
	}
	slices.Sort(names)
	err := hint.Errorf(fs.ErrNotExist, "%s is in no folder of %s", typed, j.opt.name())
	folder, rest, _ := strings.Cut(clean, "/")
	if near := hint.Nearest(folder, names); near != "" {
		return hint.With(err, "did you mean %s?", manifest.Join(near, rest))
	}
	if len(names) == 0 {
		return hint.With(err, "nothing has been backed up there yet")
	}
	return hint.With(err, "its folders are: %s", strings.Join(names, ", "))
}

// locate finds what typed names at a moment.
func (j *job) locate(ctx context.Context, m moment, typed string) (Entry, error) {
	readings, err := j.readings(ctx, typed)
	if err != nil {
		return Entry{}, err
	}
	var first error
	for _, r := range readings {
		e, err := j.lookUp(ctx, m, typed, r)
		if !errors.Is(err, fs.ErrNotExist) {
			return e, err
		}
		if first == nil {
			first = err
		}
	}
	return Entry{}, first
}

func (j *job) lookUp(ctx context.Context, m moment, typed string, r reading) (Entry, error) {
	rev, err := j.at(ctx, m, r.rows)
	if errors.Is(err, errNotThen) {
		err = j.notThen(ctx, j.nameOf(ctx, r.rows), m, r.rows)
	}
	if err != nil {
		return Entry{}, err
	}
	e, err := j.find(ctx, rev, r.path)
	if err != nil {
		return Entry{}, fmt.Errorf("%s: %w", typed, err)
	}
	if e == nil {
		return Entry{}, j.notFound(ctx, rev, typed, r.path)
	}
	return entryOf(rev, e), nil
}

// find returns the entry at path, or nil. A directory whose own entry is lost with a page
// of the index is made up, so that what is left below it can still be reached.
func (j *job) find(ctx context.Context, rev *manifest.Revision, path string) (*manifest.Entry, error) {
	e, err := rev.Entries.Cursor(j.pages).Find(ctx, path)
	if manifest.AsLost(err) == nil {
		return e, err
	}
	for _, failure := range j.below(ctx, rev, path, true) {
		if failure == nil {
			dir := j.ownEntry(path, manifest.Directory)
			return &dir, nil
		}
	}
	return nil, err
}

// maxCompared bounds the search for a near name in a huge directory.
const maxCompared = 5000

func (j *job) notFound(ctx context.Context, rev *manifest.Revision, typed, path string) error {
	err := hint.Errorf(fs.ErrNotExist, "%s is not in revision %s of %s", typed, rev.ID, rev.Folder)
	missing := path
	for p := path; p != ""; p, _ = manifest.Split(p) {
		if skip, _ := rev.Skipped.Cursor(j.pages).Find(ctx, p); skip != nil {
			return hint.With(err, "the backup skipped %s: %s", fullPath(rev, p), skip.Target)
		}
		if e, _ := rev.Entries.Cursor(j.pages).Find(ctx, p); e != nil {
			break
		}
		missing = p
	}
	dir, name := manifest.Split(missing)
	var names []string
	for e, failure := range j.below(ctx, rev, dir, false) {
		if failure != nil || len(names) == maxCompared {
			break
		}
		_, sibling := manifest.Split(e.Path)
		names = append(names, sibling)
	}
	_, base := manifest.Split(path)
	search := fmt.Sprintf("search all revisions with: quire find %s %s", j.opt.argument(), shell.Quote(base))
	if near := hint.Nearest(name, names); near != "" {
		return hint.With(err, "did you mean %s? Or %s", fullPath(rev, manifest.Join(dir, near)+path[len(missing):]), search)
	}
	return hint.With(err, "%s", search)
}
