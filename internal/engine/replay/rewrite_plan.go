package replay

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/locate"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/tree/sqlite"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// rewritePlan is what a rewrite will do. Making it reads each revision's changes to the one before, and writes nothing.
type rewritePlan struct {
	view     *session.View
	patterns *patterns
	problems *report.Tally
	steps    []step
	// leftovers are the revisions that an earlier run has replaced and forgotten, and could not delete.
	leftovers []replacement
	paths     []RemovedPath
	// positions has the place of each of paths, by folder and path. Removed has the start of each removed file's checksum.
	positions map[[2]string]int
	removed   map[[16]byte]bool
	// damage has what is wrong with the folder's rewrites that are yet to replace a revision.
	damage map[object.RevisionName]error
}

// step is a revision that has paths to lose.
type step struct {
	ledger.Loaded
	*rules
	// attempts are the rewrites of it that a run has left unfinished.
	attempts []ledger.Loaded
	// spoilt is set if one of those cannot be read whole.
	spoilt bool
}

func planRewrite(ctx context.Context, w *session.View, opt RewriteOptions) (_ *rewritePlan, err error) {
	p := &rewritePlan{view: w, problems: w.Report.NewTally(), positions: map[[2]string]int{}, removed: map[[16]byte]bool{}}
	folders, err := locate.Folders(ctx, w, opt.Folders)
	if err != nil {
		return nil, err
	}
	if p.patterns, err = newPatterns(w, opt.Exclude, folders); err != nil {
		return nil, err
	}
	for _, rows := range folders {
		if err := p.addFolder(ctx, rows); err != nil {
			return nil, err
		}
	}
	if err := p.checkMatched(); err != nil {
		return nil, err
	}
	slices.SortFunc(p.paths, func(a, b RemovedPath) int {
		return cmp.Or(cmp.Compare(a.Folder, b.Folder), cmp.Compare(a.Path, b.Path))
	})
	for _, text := range opt.Exclude {
		if folders := p.patterns.whole[text]; folders != nil {
			w.Report.Warn(hint.With(fmt.Errorf("%s also matches %s, which a rewrite does not take out: %s", text, human.Count(len(folders), "whole folder"), someOf(folders)),
				"to be rid of a folder, forget its revisions"))
		}
	}
	return p, p.warnOfCopies(ctx)
}

func (p *rewritePlan) addFolder(ctx context.Context, rows []*ledger.Row) error {
	w := p.view
	loaded, err := w.LoadAll(ctx, rows)
	if err != nil {
		return err
	}
	finished, attempts := rewritesIn(w.State, loaded), map[string][]ledger.Loaded{}
	for _, l := range loaded {
		if l.IsDuplicate(w.State) {
			attempts[l.Revision.Rewrite.Of] = append(attempts[l.Revision.Rewrite.Of], l)
		}
	}
	var waiting []*ledger.Row
	for _, l := range loaded {
		if l.IsDuplicate(w.State) {
			waiting = append(waiting, l.Row)
		} else if by := replacementOf(l, finished); by != nil {
			waiting = append(waiting, by)
		}
	}
	if p.damage, err = usage.Unreadable(ctx, w.Parts, waiting); err != nil {
		return err
	}
	var scan folderScan
	for _, l := range loaded {
		switch by := replacementOf(l, finished); {
		case l.Revision == nil:
			err = l.Damage
		case l.Revision.Unproven: // A rewrite would pass it off as proven.
			err = locate.Unproven(w, l.Revision, "")
		case l.IsDuplicate(w.State):
			continue
		case by != nil && p.damage[by.RevisionName] != nil:
			err = fmt.Errorf("its rewrite %s is damaged: %w", by.ID, p.damage[by.RevisionName])
		case by != nil:
			err = p.addLeftover(ctx, l, by)
		default:
			err = p.addRevision(ctx, &scan, l, attempts[l.ID])
		}
		if err != nil && (objectio.IsDamage(err) || l.Revision != nil && l.Revision.Unproven) {
			scan, err = folderScan{}, p.problems.Add(nameOf(l), fmt.Errorf("stays as it is, and may hold those paths: %w", err))
		}
		if err != nil {
			return err
		}
	}
	for position, count := range scan.present {
		p.paths[position].Latest = count > 0
	}
	return nil
}

// addLeftover lets a revision go that an earlier run has rewritten. In a signed vault its forget marker may have been brought
// from another vault, where alone the rewrite was wanted. So there this run must ask for all that the rewrite leaves out.
func (p *rewritePlan) addLeftover(ctx context.Context, old ledger.Loaded, by *ledger.Row) error {
	rewrite, err := p.view.Load(ctx, by)
	if err != nil {
		return err
	}
	rules, err := p.patterns.rulesFor(ctx, old.Revision)
	if err != nil {
		return err
	}
	unasked := slices.DeleteFunc(manifest.Convert[string](rewrite.Filters.Exclude), func(text string) bool {
		return slices.Contains(old.Revision.Filters.Exclude, manifest.Raw(text)) || slices.Contains(rules.patterns, text)
	})
	if p.view.Keys.File.Signed() && len(unasked) > 0 {
		p.view.Report.Warnf("revision %s stays beside its rewrite until a rewrite also excludes %s", old.ID, strings.Join(unasked, " and "))
	} else {
		p.leftovers = append(p.leftovers, replacement{old.RevisionName, by.RevisionName})
	}
	return nil
}

// rewritesIn returns, by line, the finished rewrite that stands for the forgotten revisions of that line.
func rewritesIn(s *ledger.State, loaded []ledger.Loaded) map[string]*ledger.Row {
	rewrites := map[string]*ledger.Row{}
	for _, l := range loaded {
		if rev := l.Revision; rev != nil && rev.Rewrite.Of != "" && !l.Forgotten && !l.IsDuplicate(s) && (l.Confirmed || rewrites[rev.Line()] == nil) {
			rewrites[rev.Line()] = l.Row
		}
	}
	return rewrites
}

// replacementOf returns the finished rewrite in whose favour l has been forgotten, or nil.
func replacementOf(l ledger.Loaded, finished map[string]*ledger.Row) *ledger.Row {
	if l.Revision == nil || !l.Forgotten {
		return nil
	}
	if by := finished[l.Revision.Line()]; by != nil && (by.Confirmed || !l.Confirmed) {
		return by
	}
	return nil
}

// folderScan is where the walk through a folder's history stands.
type folderScan struct {
	entries manifest.Tree
	rules   *rules
	// present counts the excluded entries, by the position of their removed path, and total counts them all.
	present map[int]int
	total   int
}

func (p *rewritePlan) addRevision(ctx context.Context, scan *folderScan, l ledger.Loaded, attempts []ledger.Loaded) error {
	rules, err := p.patterns.rulesFor(ctx, l.Revision)
	if err = cmp.Or(err, p.patterns.noteWhole(ctx, l.Revision)); err != nil {
		return err
	}
	if rules != scan.rules {
		*scan = folderScan{rules: rules, present: map[int]int{}}
	}
	if rules.isEmpty() {
		return nil
	}
	count := func(e *manifest.Entry, by int) (position int) {
		position = p.positionOf(l.Revision, rules, e)
		scan.present[position], scan.total = scan.present[position]+by, scan.total+by
		return position
	}
	for pair, err := range manifest.Diff(ctx, p.view.Pages, scan.entries, l.Revision.Entries) {
		if err != nil {
			return err
		}
		if pair.Old != nil && rules.excludes(pair.Old) {
			count(pair.Old, -1)
		}
		if e := pair.New; e != nil && rules.excludes(e) {
			if position, sum := count(e, 1), [16]byte(e.SHA256[:]); e.Size > 0 && !p.removed[sum] {
				p.paths[position].Bytes, p.removed[sum] = p.paths[position].Bytes+e.Size, true
			}
		}
	}
	if scan.entries = l.Revision.Entries; scan.total > 0 {
		spoilt := slices.ContainsFunc(attempts, func(a ledger.Loaded) bool { return p.damage[a.RevisionName] != nil })
		p.steps = append(p.steps, step{l, rules, attempts, spoilt})
	}
	return nil
}

// positionOf finds or adds the outermost excluded path that leads to e.
func (p *rewritePlan) positionOf(rev *manifest.Revision, rules *rules, e *manifest.Entry) int {
	path, isDir := rules.outermost(e)
	key := [2]string{string(rev.Folder), path}
	position, known := p.positions[key]
	if !known {
		position, p.positions[key] = len(p.paths), len(p.paths)
		p.paths = append(p.paths, RemovedPath{Folder: key[0], Path: path, Directory: isDir})
		rules.noteMatch(path, isDir)
	}
	return position
}

// checkMatched refuses a pattern that matches nothing, unless an earlier rewrite is why. Its writer believes that something will be gone.
func (p *rewritePlan) checkMatched() error {
	for _, text := range p.patterns.unmatched() {
		err := hint.Errorf(fs.ErrNotExist, "%sno path in any revision matches %s", notRewritten, text)
		if p.patterns.whole[text] != nil || p.patterns.isFolder(strings.Trim(text, "/")) {
			return hint.With(err, "that is a whole folder: forget its revisions instead")
		}
		if p.problems.Damaged == 0 {
			_, name := manifest.Split(strings.TrimSuffix(text, "/"))
			return p.view.Report.With(err, report.Find, name)
		}
	}
	return nil
}

// warnOfCopies names the paths that stay and have the contents of a removed file, as after a file was moved or copied,
// or a part of them, as the log of a database has.
func (p *rewritePlan) warnOfCopies(ctx context.Context) error {
	w, copies := p.view, map[string]bool{}
	for _, rows := range w.State.Folders() {
		if len(p.paths) == 0 {
			return nil
		}
		loaded, err := w.LoadAll(ctx, rows)
		if err != nil {
			return err
		}
		var before manifest.Tree
		for _, l := range loaded {
			if l.Revision == nil {
				continue
			}
			if err := p.findCopies(ctx, before, l.Revision, copies); err == nil {
				before = l.Revision.Entries
			} else if !objectio.IsDamage(err) {
				return err
			}
		}
	}
	if len(copies) > 0 {
		w.Report.Warn(hint.With(fmt.Errorf("the contents of removed files stay in the vault under %s: %s", human.Count(len(copies), "other path"), someOf(copies)),
			"to be rid of them, exclude those too"))
	}
	return nil
}

func (p *rewritePlan) findCopies(ctx context.Context, before manifest.Tree, rev *manifest.Revision, copies map[string]bool) error {
	rules, err := p.patterns.rulesFor(ctx, rev)
	if err != nil {
		return err
	}
	for pair, err := range manifest.Diff(ctx, p.view.Pages, before, rev.Entries) {
		if err != nil {
			return err
		}
		if e := pair.New; e != nil && e.Size > 0 && (p.removed[[16]byte(e.SHA256[:])] || p.isLogOfRemoved(rev, e.Path)) && !rules.excludes(e) {
			copies[manifest.Join(string(rev.Folder), e.Path)] = true
		}
	}
	return nil
}

func (p *rewritePlan) isLogOfRemoved(rev *manifest.Revision, path string) bool {
	database, suffix := sqlite.Split(path)
	_, removed := p.positions[[2]string{string(rev.Folder), database}]
	return removed && (suffix == sqlite.WAL || suffix == sqlite.Journal)
}
