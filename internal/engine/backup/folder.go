package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/quire-backup/quire/internal/engine/memory"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/tamper"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

func folderName(origin string) string {
	if filepath.Dir(origin) != origin {
		return filepath.Base(origin)
	}
	return cmp.Or(strings.Trim(filepath.Base(strings.TrimSuffix(filepath.VolumeName(origin), ":")), `./\`), "root")
}

// otherNames are for a source whose last name is taken: /srv/vm/etc gets vm-etc, srv-vm-etc, etc-2 and so on.
func otherNames(origin string) (names []string) {
	const longest, numbered = 3, 20
	name := folderName(filepath.FromSlash(origin))
	for dir, longer := path.Dir(origin), name; dir != path.Dir(dir) && len(names) < longest; dir = path.Dir(dir) {
		longer = strings.TrimSuffix(path.Base(dir), ":") + "-" + longer
		names = append(names, longer)
	}
	for n := 2; n <= numbered; n++ {
		names = append(names, fmt.Sprint(name, "-", n))
	}
	return names
}

// chooseFolder finds the source's folder and its parent. Only the vault is asked, so
// a source keeps its name whatever is backed up with it, and in whatever order.
func (b *attempt) chooseFolder(ctx context.Context) error {
	if b.asked.As == "" && b.origin != "" {
		name, err := b.ownFolder(ctx)
		if b.folder = cmp.Or(name, b.folder); err != nil {
			return err
		}
	}
	if err := b.findParent(ctx); err != nil {
		return err
	}
	p, err := b.holderOf(ctx, b.rows())
	switch {
	case err != nil:
		return err
	case p == nil || p.Unproven || isAnyones(p):
	case b.comesFromHere(p):
		if strings.EqualFold(string(p.Origin), b.origin) {
			b.origin = string(p.Origin)
		}
	case b.asked.As == "" && !b.isOfFormerHost(p):
		err := manifest.FolderTakenError{Folder: b.folder, Host: string(p.Host), Origin: string(p.Origin), NewHost: b.host(), NewOrigin: b.origin}
		if string(p.Origin) == b.origin {
			return b.view.Report.With(err, report.NameFolderOrHost, b.folder, string(p.Host))
		}
		return b.view.Report.With(err, report.NameFolder, b.folder)
	}
	return nil
}

// checkStillFree comes just before a folder's first commit. Another machine may have given a source the same name
// meanwhile, and keep rules would count the two as one.
func (b *attempt) checkStillFree(ctx context.Context) error {
	if b.asked.As != "" || len(b.rows()) > 0 {
		return nil
	}
	prefix := object.RevisionPrefix + b.view.Ledger.FolderTag(b.folder) + "-"
	listing, err := objectio.List(ctx, b.view.Store, prefix)
	if err != nil {
		return err
	}
	s := ledger.Unverified(listing)
	holder, err := b.holderOf(ctx, slices.DeleteFunc(s.Current(), func(r *ledger.Row) bool { return !r.Stored }))
	if err == nil && holder != nil && !b.comesFromHere(holder) {
		return report.ErrOvertaken
	}
	if err != nil {
		return err
	}
	if err = tamper.CheckListed(ctx, b.view, s, prefix, "nothing was committed, because "); errors.Is(err, report.ErrOvertaken) {
		return b.view.Report.With(fmt.Errorf("%w, or before", err), report.Verify)
	}
	return err
}

// isAnyones is true of a revision that does not know where its folder was.
func isAnyones(rev *manifest.Revision) bool { return manifest.WasRecovered(rev) || lacksOrigin(rev) }

func (b *attempt) host() string { return cmp.Or(b.asked.Host, memory.ThisHost()) }

func (b *attempt) isOfFormerHost(rev *manifest.Revision) bool {
	return b.asked.FormerHost != "" && strings.EqualFold(string(rev.Host), b.asked.FormerHost)
}

func (b *attempt) comesFromHere(rev *manifest.Revision) bool {
	return (b.view.Memory.IsOwn(b.view.Ledger, rev, b.host()) || b.isOfFormerHost(rev)) &&
		(string(rev.Origin) == b.origin || memory.SameFile(string(rev.Origin), b.origin))
}

// holderOf returns the revision that says whose a folder is, or nil: the last backup that this key may build on, or failing that the last that can be read.
// Another key could otherwise lead a second source into the folder, and keep rules would count the two as one.
func (b *attempt) holderOf(ctx context.Context, rows []*ledger.Row) (*manifest.Revision, error) {
	rows = slices.Clone(rows)
	slices.Reverse(rows)
	_, rev, err := b.view.FirstThat(ctx, rows, func(rev *manifest.Revision) bool {
		return b.view.Ledger.Judge.MayBuildOn(rev) && !manifest.WasRecovered(rev)
	})
	if rev == nil && err == nil {
		_, rev, err = b.view.FirstThat(ctx, rows, func(*manifest.Revision) bool { return true })
	}
	return rev, err
}

// ownFolder returns the source's folder if that is not called by its last name, and otherwise "".
func (b *attempt) ownFolder(ctx context.Context) (string, error) {
	holder, err := b.holderOf(ctx, b.rows())
	if err != nil || holder != nil && (isAnyones(holder) || b.comesFromHere(holder)) {
		return "", err
	}
	free := ""
	for _, name := range otherNames(b.origin) {
		rows := b.view.State.Folder(b.view.Ledger.FolderTag(name))
		if len(rows) == 0 {
			free = cmp.Or(free, name)
		} else if rev, err := b.holderOf(ctx, rows); err != nil || rev != nil && b.comesFromHere(rev) {
			return name, err
		}
	}
	if name, err := b.folderInOtherCase(ctx); name != "" || err != nil || holder == nil {
		return name, err
	}
	// Another key may have followed the source to this path. Its word is not enough to go on in the folder, and is a reason not to start a second.
	rows := b.rows()
	if last, err := b.view.Load(ctx, rows[len(rows)-1]); err == nil && b.comesFromHere(last) {
		return "", nil
	}
	// Unasked, a second path may be the same source after a move, which only a person knows.
	if b.asked.NameApart && b.view.Memory.IsOwn(b.view.Ledger, holder, b.host()) {
		return free, nil
	}
	return "", nil
}

// folderInOtherCase finds the folder that was made when the source was typed in other letters.
func (b *attempt) folderInOtherCase(ctx context.Context) (string, error) {
	dir, name := path.Split(b.origin)
	folds := func(other string) bool { return other != name && memory.SameFile(dir+other, b.origin) }
	if !folds(strings.ToUpper(name)) && !folds(strings.ToLower(name)) {
		return "", nil
	}
	for _, rows := range b.view.State.Folders() {
		rev, err := b.holderOf(ctx, rows)
		if err != nil {
			return "", err
		}
		if rev != nil && strings.EqualFold(string(rev.Folder), name) && b.comesFromHere(rev) {
			return string(rev.Folder), nil
		}
	}
	return "", nil
}
