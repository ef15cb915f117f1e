package setup

import (
	"cmp"
	"context"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/quire-backup/quire/internal/app/backupplan"
	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/tree/pattern"
	"github.com/quire-backup/quire/sync"
)

// junk is what programs make again by themselves, and what is in the bin already.
func junk() []string {
	return []string{
		".cache/", "**/Library/Caches/", "**/AppData/Local/Temp/", "node_modules/", "__pycache__/", ".venv/", "**/.gradle/caches/", "**/.npm/_cacache/",
		"**/.local/share/Trash/", ".Trash/", "$RECYCLE.BIN/", ".DS_Store", "Thumbs.db",
	}
}

// A file is small below smallFile bytes, and there are many from manyFiles on.
const smallFile, manyFiles = 64 << 10, 1000

type amount struct{ files, bytes int64 }

func (a *amount) add(b amount) { a.files, a.bytes = a.files+b.files, a.bytes+b.bytes }

func (a amount) String() string { return size(a.bytes) + " in " + human.Count(a.files, "file") }

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }

// survey is what some files are like.
type survey struct {
	// images are disk images, databases and dumps, which change a little at a time.
	all, small, images amount
}

func (s *survey) add(other survey) {
	s.all.add(other.all)
	s.small.add(other.small)
	s.images.add(other.images)
}

func surveyOf(name string, bytes int64) (s survey) {
	if s.all = (amount{1, bytes}); bytes < smallFile {
		s.small = s.all
	}
	if slices.Contains(strings.Fields(".img .qcow2 .vdi .vhd .vhdx .vmdk .sql .dump .db .sqlite .sqlite3 .pst .mbox .tar"), strings.ToLower(filepath.Ext(name))) {
		s.images = s.all
	}
	return s
}

// layout picks one, and says why.
func (s survey) layout() (layout, reason string) {
	switch {
	case s.images.bytes > s.all.bytes/2:
		return sync.Packs, "most of the bytes are disk images, databases or dumps, of which it stores only the parts that change"
	case s.small.files >= manyFiles && s.small.files > s.all.files/2:
		return sync.Packs, "most of the files are small, and it gathers and compresses them"
	}
	return sync.Files, "the files are few or large, and it keeps each by itself, so that damage to one costs no other"
}

// askSources may, with orRestore, leave them empty for a person who wants their files back.
func (s *setup) askSources(ctx context.Context, orRestore bool) error {
	s.heading("What to back up")
	if orRestore {
		s.Sayf(`To get files back from a vault that you have already, answer "restore".`)
	}
	for question, usual, more := "A folder:", "~", true; more; question, usual = "Another folder, or Enter to go on:", "" {
		err := s.ask(ctx, question, usual, func(answer string) error {
			if answer == "" || orRestore && len(s.Sources) == 0 && strings.EqualFold(strings.Trim(answer, `"`), "restore") {
				more = false
				return nil
			}
			path, err := sourceOf(asTyped(answer))
			if err == nil {
				s.Sources = append(s.Sources, path)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func sourceOf(text string) (string, error) {
	path, err := filepath.Abs(location.ExpandHome(text))
	if err != nil {
		return "", err
	}
	return path, cmp.Or(backupplan.CheckSource(path), checkText(path))
}

// measure says how large each source is, and offers to leave out the junk that it finds.
func (s *setup) measure(ctx context.Context) error {
	var sources []string
	for _, text := range s.Sources {
		path, err := sourceOf(text)
		if err != nil {
			return err
		}
		if !slices.Contains(sources, path) {
			sources = append(sources, path)
		}
	}
	s.Sources = sources
	found := make([]survey, len(junk()))
	for _, source := range sources {
		own, whole, err := s.walk(ctx, source, found)
		if s.session.EndProgress(); err != nil {
			return err
		}
		s.Sayf("  %s has %s", location.Shorten(source), whole.String())
		s.survey.add(own)
	}
	var patterns []string
	var extra survey
	for i, kind := range found {
		if kind.all.files > 0 && !s.KeepJunk {
			if patterns == nil {
				s.Sayf("Of that, this is made again by its programs, or is in the bin:")
			}
			s.Sayf("  %-24s %s", junk()[i], kind.all.String())
			patterns = append(patterns, junk()[i])
		}
		extra.add(kind)
	}
	leaveOut, err := false, error(nil)
	if patterns != nil {
		leaveOut, err = s.confirm(ctx, "Leave it out?", true)
	}
	if leaveOut {
		s.Sayf("It is left out, so %s will be backed up.", s.survey.all.String())
		s.Exclude = append(patterns, s.Exclude...)
	} else {
		s.survey.add(extra)
	}
	return err
}

// walk adds a source's junk to found, by kind, and returns the rest and the whole.
func (s *setup) walk(ctx context.Context, source string, found []survey) (own survey, whole amount, err error) {
	excluded, _ := pattern.New(s.Exclude, nil) // The flags have been checked.
	var kinds []*pattern.Filter
	for _, text := range junk() {
		kind, _ := pattern.New([]string{text}, nil)
		kinds = append(kinds, kind)
	}
	anyJunk, _ := pattern.New(junk(), nil)
	if source, err = filepath.EvalSymlinks(source); err != nil {
		return own, whole, err
	}
	err = filepath.WalkDir(source, func(path string, entry fs.DirEntry, err error) error {
		if err != nil { // The backup names what it cannot read.
			return ctx.Err()
		}
		relative := strings.TrimPrefix(filepath.ToSlash(path[len(source):]), "/")
		if out := relative != "" && excluded.Excludes(relative, entry.IsDir()); out && entry.IsDir() {
			return fs.SkipDir
		} else if out || entry.IsDir() {
			return ctx.Err()
		}
		if info, err := entry.Info(); err == nil {
			into := &own
			if relative != "" && anyJunk.Excludes(relative, false) {
				into = &found[slices.IndexFunc(kinds, func(kind *pattern.Filter) bool { return kind.Excludes(relative, false) })]
			}
			into.add(surveyOf(path, info.Size()))
			if whole.add(amount{1, info.Size()}); whole.files%1000 == 0 {
				s.session.Progress(sync.Progress{Files: whole.files, Bytes: whole.bytes})
			}
		}
		return ctx.Err()
	})
	return own, whole, err
}
