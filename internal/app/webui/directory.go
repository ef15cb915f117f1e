package webui

import (
	"errors"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/sync"
)

const (
	// screenful is how many rows a page has.
	screenful = 200
	// Deleted files are looked for in leastRevisions earlier revisions, and in more while lookBack lasts.
	leastRevisions = 8
	lookBack       = 400 * time.Millisecond
)

// row is an entry in a listing. A deleted one is as the last revision that had it.
type row struct {
	sync.Entry
	Deleted bool
}

type directory struct {
	Timeline *timeline
	// Absent is set if the directory was not there at this moment.
	Absent bool
	Rows   []row
	// From is the name that the page starts at, and Next the one that the next page does.
	From, Next string
	// Since, if set, is how far back deleted files were looked for.
	Since time.Time
	// Folders are the revisions in view at the top of a vault.
	Folders []folder
}

type folder struct {
	sync.Entry
	Revision sync.Revision
}

// files shows whatever the place is, or was.
func files(r *request) error {
	if r.place.Path == "" {
		return showFolders(r)
	}
	line, err := r.timeline()
	if err != nil {
		return err
	}
	e, err := r.view.Stat(r.ctx, r.place.At, r.place.Path)
	absent := errors.Is(err, fs.ErrNotExist)
	if err != nil && !absent {
		return err
	}
	var versions []sync.Version
	if absent || !e.Mode.IsDir() {
		if versions, err = r.view.Log(r.ctx, "", r.place.Path); r.despite(err) != nil {
			return err
		}
	}
	if absent && len(versions) > 0 && versions[0].Change != nil {
		e = versions[0].Change.Entry
	}
	if !e.Mode.IsDir() && (e.Path != "" || !line.isDirectory(r)) {
		return showFile(r, line, e, absent, versions)
	}
	page := &directory{Timeline: line, Absent: absent, From: r.form.Get("from")}
	if err := page.list(r); err != nil {
		return err
	}
	return r.show("directory", r.place.Name(), page)
}

// isDirectory says what the folder is, for a moment before its first revision.
func (t *timeline) isDirectory(r *request) bool {
	top, err := r.view.Stat(r.ctx, "", r.place.folder())
	return err != nil || top.Mode.IsDir()
}

func showFolders(r *request) error {
	tops, err := r.view.Folders(r.ctx, r.place.At)
	if err = r.despite(err); err != nil && !r.isTooEarly(err) {
		return err
	}
	versions, err := r.view.Log(r.ctx, "", "")
	if err = r.despite(err); err != nil {
		return err
	}
	var page directory
	for _, top := range tops {
		if i := slices.IndexFunc(versions, func(v sync.Version) bool { return v.Revision.ID == top.Revision }); i >= 0 {
			page.Folders = append(page.Folders, folder{top, versions[i].Revision})
		}
	}
	return r.show("directory", "Files", &page)
}

// list merges the directory with what earlier revisions had in it.
func (d *directory) list(r *request) error {
	revisions, start, searched := d.Timeline.all[d.Timeline.at:], time.Now(), 0
	for i, rev := range revisions {
		if i > 0 {
			// Nothing went between these two, unless a revision between them was forgotten.
			if next := revisions[i-1]; next.FilesRemoved == 0 && next.Directories >= rev.Directories && next.Sequence == rev.Sequence+1 {
				continue
			}
			if searched++; searched > leastRevisions && time.Since(start) > lookBack && !r.form.Has("thorough") {
				d.Since = revisions[i-1].Time
				break
			}
		}
		if err := d.merge(r, rev, i > 0); err != nil {
			return err
		}
	}
	if len(d.Rows) > screenful {
		d.Rows, d.Next = d.Rows[:screenful], r.place.Of(d.Rows[screenful].Entry).Name()
	}
	return nil
}

// merge adds the names that are new in rev, and keeps only the first screenful and one more.
func (d *directory) merge(r *request, rev sync.Revision, deleted bool) error {
	dir, err := r.view.Stat(r.ctx, rev.ID, r.place.Path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !dir.Mode.IsDir() {
		return nil
	} else if err != nil {
		return r.despite(err)
	}
	from := dir.Path + "/" + d.From
	for e, err := range r.view.List(r.ctx, dir, false) {
		if err != nil || e.Path < from {
			if err = r.despite(err); err != nil {
				return err
			}
			continue
		}
		i, found := slices.BinarySearchFunc(d.Rows, e.Path, func(r row, path string) int { return strings.Compare(r.Path, path) })
		if i > screenful {
			break
		}
		if !found {
			d.Rows = slices.Insert(d.Rows, i, row{e, deleted})
			d.Rows = d.Rows[:min(len(d.Rows), screenful+1)]
		}
	}
	return nil
}
