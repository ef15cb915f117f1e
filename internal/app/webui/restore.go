package webui

import (
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/quire-backup/quire/internal/app/access"
	"github.com/quire-backup/quire/internal/app/location"
	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/tree/extract"
	"github.com/quire-backup/quire/sync"
)

type restorePlan struct {
	// Origin is where the path was, or "" if that is not known.
	Origin, To string
	InPlace    bool
	// Result is nil until a place has been chosen. Err is then what stands in the way.
	Result *sync.RestoreResult
	Err    error
	// Differing are the first paths that would be overwritten, and Problems what could not be restored.
	Differing []string
	Problems  []error
	Time      time.Time
}

func (r *request) restoreOptions() (sync.RestoreOptions, error) {
	opt := sync.RestoreOptions{Paths: []string{r.place.Path}, At: r.place.At, InPlace: r.form.Get("where") == "origin"}
	if !opt.InPlace {
		// Explorer's "Copy as path" adds the quotes.
		if opt.To = location.ExpandHome(strings.Trim(strings.TrimSpace(r.form.Get("to")), `"`)); !filepath.IsAbs(opt.To) {
			return opt, outcome.Usagef("Give the folder's whole path, or start it with ~ for your home.")
		}
	}
	return opt, nil
}

// planRestore asks where to, and then shows what a restore would do there.
func (s *server) planRestore(r *request) error {
	e, err := r.view.Stat(r.ctx, r.place.At, r.place.Path)
	if err != nil {
		return err
	}
	r.place = r.place.Of(e)
	line, err := r.timeline()
	if err != nil {
		return err
	}
	page := restorePlan{To: cmp.Or(r.form.Get("to"), filepath.Join("~", "Restored")), InPlace: r.form.Get("where") == "origin"}
	if rev := line.Current; rev != nil {
		if page.Time = rev.Time; filepath.IsAbs(rev.Origin) {
			page.Origin = filepath.Join(rev.Origin, strings.TrimPrefix(e.Path, rev.Folder))
		}
	}
	if r.form.Has("where") {
		page.Err = s.tryRestore(r, &page)
	}
	return r.show("restore", "Restore "+r.place.Name(), page)
}

// tryRestore opens the vault for itself, because the paths that differ are told to whoever opened it.
func (s *server) tryRestore(r *request, page *restorePlan) error {
	opt, err := r.restoreOptions()
	if err != nil {
		return err
	}
	session := s.session
	session.Problem = func(path string, err error) {
		if !errors.Is(err, extract.ErrDiffers) {
			page.Problems = appendBounded(page.Problems, access.AtPath(path, err))
		} else if len(page.Differing) < screenful {
			page.Differing = append(page.Differing, path)
		}
	}
	opt.DryRun = true
	return session.WithVault(r.ctx, r.vault.address, sync.Open, func(v *access.Vault) error {
		result, err := v.Restore(r.ctx, opt)
		if !outcome.Finished(err) {
			return err
		}
		slices.Sort(page.Differing)
		page.Result = &result
		return nil
	})
}

func (s *server) startRestore(r *request) error {
	opt, err := r.restoreOptions()
	if err != nil {
		return err
	}
	opt.Overwrite = r.form.Get("overwrite") == "yes"
	from := r.vault
	s.start(r, "Restore of "+r.place.Name(), "", func(ctx context.Context, session *access.Session, t *task) error {
		// To keep what differs was the person's choice, and is no problem.
		report, problems := session.Problem, 0
		session.Problem = func(path string, err error) {
			if !errors.Is(err, extract.ErrDiffers) {
				problems++
				report(path, err)
			}
		}
		return session.WithVault(ctx, from.address, sync.Open, func(v *access.Vault) error {
			result, err := v.Restore(ctx, opt)
			from.note(err)
			t.notef("Restored %s (%s) to %s.", human.Count(result.FilesRestored, "file"), size(result.BytesRestored), cmp.Or(opt.To, "the original place"))
			if result.FilesKept > 0 {
				t.notef("Kept %s that differed.", human.Count(result.FilesKept, "file"))
			}
			if errors.Is(err, sync.ErrIncomplete) && problems == 0 {
				return nil
			}
			return err
		})
	})
	return nil
}
