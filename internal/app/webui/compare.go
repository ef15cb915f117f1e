package webui

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/quire-backup/quire/sync"
)

// Texts of up to largestCompared bytes are compared, and mostLines of their difference are shown.
const largestCompared, mostLines = 4 << 20, 5000

type comparison struct {
	Timeline *timeline
	Old, New side
	// Changes is set for a directory, and Lines for two texts.
	Changes *paged[sync.Change]
	Lines   []line
	Same    bool
	Cut     bool
}

// Sides are the old and the new.
func (c comparison) Sides() []side { return []side{c.Old, c.New} }

// side is a path in one of two revisions. Its Entry is empty if it was not there.
type side struct {
	Revision sync.Revision
	Entry    sync.Entry
	Preview  preview
}

// line is one line of a difference. Kind is added, removed, same or gap.
type line struct {
	Kind, Text string
	Old, New   int
}

func compare(r *request) (err error) {
	var page comparison
	if page.Timeline, err = r.timeline(); err != nil {
		return err
	}
	if page.Old, err = r.side(page.Timeline, r.form.Get("from")); err != nil {
		return err
	}
	if page.New, err = r.side(page.Timeline, r.place.At); err != nil {
		return err
	}
	if page.Old.Entry.Mode.IsDir() || page.New.Entry.Mode.IsDir() {
		page.Changes = newPaged[sync.Change](r)
		err = r.endWalk(r.view.Diff(r.ctx, r.place.Path, page.Old.Revision.ID, page.New.Revision.ID, func(c sync.Change) error {
			if c.Kind == sync.Touched && c.Entry.Mode.IsDir() { // Nearly every change touches one.
				return nil
			}
			return page.Changes.add(c)
		}))
	} else {
		err = page.compareFiles(r)
	}
	if err != nil {
		return err
	}
	return r.show("compare", "Changes in "+r.place.Name(), page)
}

func (r *request) side(t *timeline, at string) (s side, err error) {
	top, err := r.view.Stat(r.ctx, at, r.place.folder())
	if err != nil {
		return s, err
	}
	if i := slices.IndexFunc(t.all, func(rev sync.Revision) bool { return rev.ID == top.Revision }); i >= 0 {
		s.Revision = t.all[i]
	}
	if s.Entry, err = r.view.Stat(r.ctx, top.Revision, r.place.Path); errors.Is(err, fs.ErrNotExist) {
		s.Preview.IsText, err = true, nil
	}
	return s, err
}

func (c *comparison) compareFiles(r *request) (err error) {
	before, after := c.Old.Entry, c.New.Entry
	if c.Same = before.Path == after.Path && before.SHA256 == after.SHA256 && before.Target == after.Target; c.Same {
		return nil
	}
	for _, s := range []*side{&c.Old, &c.New} {
		if s.Entry.Path != "" && (s.Entry.Size <= largestCompared || imageType(s.Entry.Path) != "") {
			if s.Preview, err = r.preview(s.Entry, largestCompared); err != nil {
				return err
			}
		}
	}
	if c.Old.Preview.IsText && c.New.Preview.IsText {
		c.Lines = differingLines(c.Old.Preview.Text, c.New.Preview.Text)
		c.Lines, c.Cut = c.Lines[:min(len(c.Lines), mostLines)], len(c.Lines) > mostLines
	}
	return nil
}

// differingLines reads the library's unified diff.
func differingLines(before, after string) (lines []line) {
	var left, right int
	for text := range strings.Lines(string(diff.Diff("old", []byte(before), "new", []byte(after)))) {
		mark, rest := text[0], strings.TrimSuffix(text[1:], "\n")
		switch {
		case mark == '@':
			var count int
			_, _ = fmt.Sscanf(text, "@@ -%d,%d +%d", &left, &count, &right) // The library wrote it.
			lines = append(lines, line{Kind: "gap"})
		case lines == nil: // The header.
		case mark == '-':
			lines, left = append(lines, line{"removed", rest, left, 0}), left+1
		case mark == '+':
			lines, right = append(lines, line{"added", rest, 0, right}), right+1
		case mark == ' ':
			lines, left, right = append(lines, line{"same", rest, left, right}), left+1, right+1
		}
	}
	return lines[min(1, len(lines)):]
}
