package repair

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/manifest"
)

const lostAndFound = "lost+found"

// salvage makes revisions out of the labels of a files vault's objects.
type salvage struct {
	*session.Job
	hold *session.Hold
	// used has the salts of the objects that some readable revision names.
	used map[[16]byte]bool
	// standing has the folders whose latest revision is a real one and whole, and unharmed
	// those of them that have lost nothing at all.
	standing, unharmed map[string]bool
	// strays is the next revision of lost+found, by path.
	strays    map[string]*manifest.Entry
	newStrays bool
}

func recoverLabels(ctx context.Context, h *session.Hold, layout *files.Layout, prefix string, problems *session.Tally) (made []index.Revision, err error) {
	if prefix = strings.Trim(path.Clean("/"+prefix), "/"); !manifest.ValidPath(prefix) {
		return nil, hint.Errorf(session.ErrInvalid, "%q is not a path in a vault", prefix)
	}
	if err := h.Need(ctx); err != nil {
		return nil, err
	}
	s := &salvage{
		Job: h.Job, hold: h, used: map[[16]byte]bool{}, standing: map[string]bool{}, unharmed: map[string]bool{}, strays: map[string]*manifest.Entry{},
	}
	if err := s.survey(ctx); err != nil {
		return nil, err
	}
	folders, found := map[string][]files.Labelled{}, false
	m, stop := s.Opt.Watch()
	defer stop()
	err = layout.Labels(ctx, prefix, func(o files.Labelled) error {
		m.Files.Add(1)
		if found = true; o.Damage != nil {
			return problems.Add(o.Name, o.Damage)
		}
		// What a prune has condemned was forgotten on purpose, and may go at any moment.
		if folder, _, _ := strings.Cut(o.Label.Path, "/"); !s.unharmed[folder] && !h.Condemned.Has(o.Name) {
			folders[folder] = append(folders[folder], o)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if !found && prefix != "" {
		return nil, hint.With(hint.Errorf(fs.ErrNotExist, "no object was stored under %s", prefix), "start the path with the folder's name, as in photos/kittens")
	}
	for _, folder := range slices.Sorted(maps.Keys(folders)) {
		if entries := s.sortOut(folder, folders[folder]); len(entries) > 0 {
			if made, err = s.commit(ctx, made, folder, entries); err != nil {
				return made, err
			}
		}
	}
	if s.newStrays {
		return s.commit(ctx, made, lostAndFound, s.strays)
	}
	return made, nil
}

// survey finds out what the revisions that are left still account for.
func (s *salvage) survey(ctx context.Context) error {
	vanished, err := s.Vanished(ctx)
	if err != nil {
		return err
	}
	for _, rows := range s.State.Folders() {
		loaded, err := s.LoadAll(ctx, rows)
		if err != nil {
			return err
		}
		harmed := !s.State.Begun
		for _, row := range vanished {
			harmed = harmed || row.Folder == rows[0].Folder
		}
		for i, l := range loaded {
			whole, latest := l.Damage == nil, i == len(loaded)-1
			if whole {
				if whole, err = s.note(ctx, l.Revision, latest); err != nil {
					return err
				}
			}
			if harmed = harmed || !whole; latest && whole && (!manifest.WasRecovered(l.Revision) || !harmed) {
				s.standing[string(l.Revision.Folder)], s.unharmed[string(l.Revision.Folder)] = true, !harmed
			}
		}
	}
	return nil
}

func (s *salvage) note(ctx context.Context, rev *manifest.Revision, latest bool) (whole bool, err error) {
	whole = true
	all := session.Walk{
		Source: s.Pages,
		Lost:   func(*manifest.Revision, *manifest.LostError) error { whole = false; return nil },
		File: func(_ *manifest.Revision, e *manifest.Entry) error {
			if latest && rev.Folder == lostAndFound && manifest.WasRecovered(rev) {
				s.strays[e.Path] = e
			}
			// A revision from an earlier, partial recovery is about to be replaced.
			if !manifest.WasRecovered(rev) {
				s.used[e.Content.Object.Salt], s.used[s.Health.Replaced.Resolve(e.Content.Object).Salt] = true, true
			}
			return nil
		},
	}
	err = all.Revision(ctx, rev)
	return whole, err
}

// sortOut returns the newest version of each of a folder's paths, unless the folder has
// a sound latest revision. Whatever else no revision names goes to lost+found.
func (s *salvage) sortOut(folder string, objects []files.Labelled) map[string]*manifest.Entry {
	slices.SortFunc(objects, func(a, b files.Labelled) int {
		return cmp.Or(cmp.Compare(b.Label.Stored, a.Label.Stored), b.Modified.Compare(a.Modified), slices.Compare(b.Label.Mtime[:], a.Label.Mtime[:]))
	})
	entries, dirs := map[string]*manifest.Entry{}, map[string]bool{}
	for _, o := range objects {
		inner := strings.TrimPrefix(o.Label.Path[len(folder):], "/")
		// A path that was a file at one time and a directory at another is what it was last.
		free := !s.standing[folder] && folder != lostAndFound && entries[inner] == nil && !dirs[inner]
		for dir := range ancestors(inner) {
			free = free && entries[dir] == nil
		}
		switch {
		case free:
			entries[inner] = s.entryFor(inner, o)
			for dir := range ancestors(inner) {
				dirs[dir] = true
			}
		case !s.used[o.Salt]:
			name := fmt.Sprintf("%s~%s~%s", o.Label.Path, time.Unix(o.Label.Stored, 0).UTC().Format("20060102T150405Z"), hex.EncodeToString(o.Salt[:4]))
			s.newStrays = s.newStrays || s.strays[name] == nil
			s.strays[name] = s.entryFor(name, o)
			s.strays[name].Content.Object.Path = o.Label.Path
		}
	}
	return entries
}

// ancestors yields the directories that lead to path, the folder itself last.
func ancestors(path string) func(yield func(string) bool) {
	return func(yield func(string) bool) {
		for path != "" {
			if path, _ = manifest.Split(path); !yield(path) {
				return
			}
		}
	}
}

func (s *salvage) entryFor(path string, o files.Labelled) *manifest.Entry {
	e := s.OwnEntry(path, manifest.File)
	e.Mode, e.Size, e.SHA256 = o.Label.Mode&0o777, o.Label.Size, o.Label.SHA256 // The owner is unknown, so setuid must go.
	e.Mtime = manifest.TimeOf(time.Unix(o.Label.Mtime[0], o.Label.Mtime[1]))
	e.Content.Object = manifest.Object{Salt: o.Salt, Size: o.Size}
	return &e
}

func (s *salvage) commit(ctx context.Context, made []index.Revision, folder string, entries map[string]*manifest.Entry) (_ []index.Revision, err error) {
	for _, path := range slices.Collect(maps.Keys(entries)) {
		for dir := range ancestors(path) {
			if entries[dir] == nil {
				e := s.OwnEntry(dir, manifest.Directory)
				entries[dir] = &e
			}
		}
	}
	rev := &manifest.Revision{Folder: manifest.Raw(folder), Time: s.Tuning.Now(), Message: "recovered from the objects' labels"}
	sink := s.hold.NewSink()
	tree := s.hold.NewTree(sink)
	for _, path := range slices.SortedFunc(maps.Keys(entries), manifest.Compare) {
		if rev.Totals.Count(entries[path]); err == nil {
			err = tree.Add(ctx, entries[path])
		}
	}
	if err == nil {
		rev.Entries, err = tree.Finish(ctx)
	}
	if err = cmp.Or(err, sink.Close()); err == nil {
		err = s.hold.Commit(rev)
	}
	if err != nil {
		return made, err
	}
	return append(made, manifest.DescribeRevision(rev)), nil
}
